"""The simulator's forward model, which shares no projector and no basis with any solver.

The pixels are samples of a band-limited function. By the slice theorem, a projection's spectrum is
Σ image(x, y)·exp(−iω(x cos θ + y sin θ)), and that sum is taken directly. A sinogram is band-limited
in θ as well, so one table of views determines all the others, and any ray of a fan beam.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from tomokit.geometry import Geometry

SAMPLES_PER_CHUNK = 2**20

# A quintic spline through a fourfold oversampled table is wrong by 2e-5 at the very highest angular frequency.
OVERSAMPLING, SPLINE_DEGREE = 4, 5

FADE = 24
"""Columns over which a cut-off projection falls to zero, so that a shift by part of a pixel does not ring."""


def project(image: ArrayLike, angles: ArrayLike, shifts: ArrayLike | None = None) -> NDArray[np.float32]:
    """(n, n) → (L, n): parallel projections at L `angles` in radians, moved by `shifts` in pixels."""
    image = np.asarray(image, float)
    return sinogram(image, exact_geometry(angles, across=0.0 if shifts is None else shifts), len(image))


def exact_geometry(angles: ArrayLike, source_distance: float = math.inf, **coordinates: ArrayLike) -> Geometry:
    """`Geometry.about_axis` from arrays, in double precision."""
    given: dict[str, Any] = {name: torch.from_numpy(np.array(values, float)) for name, values in coordinates.items()}
    turns = torch.from_numpy(np.asarray(angles).astype(float))
    return Geometry.about_axis(turns, **given, source_distance=source_distance, dtype=torch.float64)


def sinogram(image: ArrayLike, geometry: Geometry, width: int, axis: float = 0.0) -> NDArray[np.float32]:
    """(n, n) → (L, width): the line integrals of an image that vanishes outside its inscribed disk.

    `axis` is the part of the shifts that all views share. It is built into the table, where it is exact even for a
    detector that cuts the object off.
    """
    image = np.asarray(image, float)
    angles, moves, scales = geometry.angles.numpy(), geometry.across.numpy() - axis, geometry.scales.numpy()
    size, centre, magnified = len(image), (width - 1) / 2 + axis, (scales != 1).any()
    # A view's column c is the table's firsts + c/scale.
    firsts = centre * (1 - 1 / scales) - moves / scales
    margin = math.ceil(np.abs([firsts, firsts + (width - 1) * (1 / scales - 1)]).max())
    # Odd, so that there is no Nyquist term, and long enough that no shift wraps round.
    table = _parallel_views(image, (size + margin) | 1)
    if width != size or axis or math.isfinite(geometry.source_distance):
        table = _rebin(table, size, width, centre, geometry.source_distance, margin)
    views, period = _interpolate_views(table), table.shape[1]

    projections = np.empty((len(angles), width), np.float32)
    step = SAMPLES_PER_CHUNK // period
    for start in range(0, len(angles), step):
        chunk = slice(start, start + step)
        rows = views(angles[chunk])
        if margin:
            spectra = np.fft.rfft(rows) * np.exp(2j * np.pi * firsts[chunk, None] * np.fft.rfftfreq(period))
            rows = _stretched(spectra, scales[chunk], width) if magnified else np.fft.irfft(spectra, period)
        projections[chunk] = rows[:, :width]
    return projections


def _stretched(spectra: NDArray[np.complex128], scales: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """Each row's Fourier series, of an odd period, at steps of 1/scale."""
    from scipy.signal import czt

    period = 2 * spectra.shape[1] - 1
    steps = np.exp(2j * np.pi / (period * scales))
    sums = np.array([czt(spectrum, width, step) for spectrum, step in zip(spectra, steps, strict=True)])
    return (2 * sums - spectra[:, :1]).real / period


def _parallel_views(image: NDArray[np.float64], period: int) -> NDArray[np.float64]:
    """(views, period): projections at equal steps over the full turn, as many as determine the rest."""
    x = np.arange(len(image)) - (len(image) - 1) / 2
    omega = 2 * np.pi * np.fft.rfftfreq(period)
    # A point at radius r contributes J_k(ωr) to angular order k, which dies away past ωr + 4·∛(ωr).
    reach = np.pi * np.hypot(x, x[:, None])[image != 0].max(initial=1)
    quarter = math.ceil((reach + 4 * reach ** (1 / 3)) / 2)

    slices = np.empty((2 * quarter + 1, len(omega)), complex)
    for view, theta in enumerate(np.linspace(0, np.pi / 2, quarter + 1)):
        across = np.outer(x, omega * np.cos(theta))
        down = np.exp(1j * np.outer(x, omega * np.sin(theta)))  # y = −x along the rows
        even, odd = ((image @ wave(across) * down).sum(0) for wave in (np.cos, np.sin))
        slices[view], slices[-1 - view] = even - 1j * odd, even + 1j * odd  # θ and π − θ
    slices = np.concatenate([slices[:-1], slices[:-1].conj()])
    return np.fft.irfft(slices * np.exp(1j * omega * x[0]), period)


def _rebin(
    table: NDArray[np.float64], size: int, width: int, centre: float, distance: float, margin: int
) -> NDArray[np.float64]:
    """The same views from a source at `distance`, with the axis at the column `centre`.

    The detector's columns come first, and those beside it wrap round.
    """
    count, period = table.shape
    columns = np.roll(np.arange((width + 2 * (margin + FADE)) | 1) - (margin + FADE), -(margin + FADE))
    # In the view at the angle β, a column sees the parallel ray at the angle β − γ and the position t = D·sin γ.
    gamma = np.arctan((columns - centre) / distance)
    t = (columns - centre) * np.cos(gamma)
    beyond = np.abs(columns - (width - 1) / 2) - (width - 1) / 2 - margin
    weights = np.cos(np.pi / 2 * (beyond / FADE).clip(0, 1)) ** 2 * (np.abs(t) <= size / 2)

    # Dirichlet's kernel gives the band-limited function between its samples.
    lags = t + (size - 1) / 2 - np.arange(period)[:, None]
    table = table @ (weights * np.sinc(lags) / np.sinc(lags / period))
    delays = np.exp(-1j * np.arange(count // 2 + 1)[:, None] * gamma)
    return np.fft.irfft(np.fft.rfft(table, axis=0) * delays, count, axis=0)


def _interpolate_views(table: NDArray[np.float64]) -> Callable[[NDArray[np.float64]], NDArray[np.float64]]:
    """The function from angles in [0, 2π] to projections that passes through the table."""
    from scipy.interpolate import make_interp_spline

    count = OVERSAMPLING * len(table)
    dense = np.fft.irfft(np.fft.rfft(table, axis=0)[:-1], count, axis=0) * OVERSAMPLING
    overlap = 4 * SPLINE_DEGREE  # keeps the spline's free ends away from the turn itself
    steps = np.arange(-overlap, count + overlap)
    return make_interp_spline(steps * (2 * np.pi / count), dense[steps % count], k=SPLINE_DEGREE)

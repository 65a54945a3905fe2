"""The simulator's forward model, which shares no code and no basis with any solver.

The pixels are samples of a band-limited function. By the slice theorem, a projection's spectrum is
Σ image(x, y)·exp(−iω(x cos θ + y sin θ)), and that sum is taken directly. A sinogram is band-limited
in θ as well, so one table of views determines all the others, and any ray of a fan beam.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.simulation.geometry import Geometry

SAMPLES_PER_CHUNK = 2**20

# A quintic spline through a fourfold oversampled table is wrong by 2e-5 at the very highest angular frequency.
OVERSAMPLING, SPLINE_DEGREE = 4, 5

FADE = 24
"""Columns over which a cut-off projection falls to zero, so that a shift by part of a pixel does not ring."""


def project(
    image: ArrayLike, angles: ArrayLike, shifts: ArrayLike | None = None, geometry: Geometry | None = None
) -> NDArray[np.float32]:
    """(n, n) → (L, width): line integrals at L `angles` in radians, moved along the detector by `shifts` in pixels.

    The image should vanish outside its inscribed disk. What a shift pushes off the detector is lost. Without a
    `geometry`, the beam is parallel and the detector is centred and as wide as the image.
    """
    image, angles = np.asarray(image, float), np.asarray(angles, float)
    size = len(image)
    moves = None if shifts is None else np.broadcast_to(np.asarray(shifts, float), angles.shape)
    geometry = geometry or Geometry(size)
    margin = 0 if moves is None else math.ceil(np.abs(moves).max())
    # Odd, so that there is no Nyquist term, and long enough that no shift wraps round.
    table = _parallel_views(image, (size + margin) | 1)
    if geometry != Geometry(size):
        table = _rebin(table, size, geometry, margin)
    views, period = _interpolate_views(table), table.shape[1]

    projections = np.empty((len(angles), geometry.width), np.float32)
    step = SAMPLES_PER_CHUNK // period
    for start in range(0, len(angles), step):
        chunk = slice(start, start + step)
        rows = views(angles[chunk] % (2 * np.pi))
        if moves is not None:
            delays = np.exp(-2j * np.pi * moves[chunk, None] * np.fft.rfftfreq(period))
            rows = np.fft.irfft(np.fft.rfft(rows) * delays, period)
        projections[chunk] = rows[:, : geometry.width]
    return projections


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


def _rebin(table: NDArray[np.float64], size: int, geometry: Geometry, margin: int) -> NDArray[np.float64]:
    """The same views as `geometry` sees them. The detector's columns come first, and those beside it wrap round."""
    count, period = table.shape
    columns = np.roll(np.arange((geometry.width + 2 * (margin + FADE)) | 1) - (margin + FADE), -(margin + FADE))
    gamma, t = geometry.rays(columns)
    beyond = np.abs(columns - (geometry.width - 1) / 2) - (geometry.width - 1) / 2 - margin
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

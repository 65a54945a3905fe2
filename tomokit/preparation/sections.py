"""Aligning a tilt series of a section or a lamella, which has no outline and no mass to go by.

Stretched across the axis by 1/cos θ, every frame shows the same plate, with each depth z displaced by z·tan θ. For
texture that is spread evenly through a thickness T, the frames' Fourier coefficients at a frequency k across the axis
therefore have the covariance sinc(k·T·(tan θ − tan θ′)/2). The volume is thus integrated out.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.placement import Placement

SIDE, FEWEST_PIXELS, MOST_FRAMES = 256, 48, 200
STEEPEST = math.radians(80)
FILLED = 0.5  # A plate's border has at least this share of the texture that its middle has.
PLAIN = 5.0  # Standard deviations: the typical peak by which neighbours must match.
RINGS, ROUNDS = 8, 4


@dataclass(frozen=True)
class Section:
    """Frames in order of tilt, and their poses. Places are column + i·row, as in alignment.py."""

    frames: Tensor
    tilts: Tensor
    slant: float

    shifts: Tensor
    """(L,), complex: where the plate's centre lies in each frame as it is stored."""

    thickness: float
    pretilt: float = 0.0

    @cached_property
    def spectra(self) -> Tensor:
        """(L, rows / 2, columns / 4 + 1): the coarser half of the upright, stretched frames, faded at their borders."""
        _, rows, width = self.frames.shape
        v, u = (torch.arange(size) - (size - 1) / 2 for size in (rows, width))
        places = u * (self.tilts - self.pretilt).cos()[:, None, None] + 1j * v[:, None]
        places = places * complex(math.cos(self.slant), -math.sin(self.slant)) + self.shifts[:, None, None]
        grid = torch.stack([2 * places.real / width, 2 * places.imag / rows], -1)
        patches = grid_sample(self.frames[:, None], grid, "bicubic", align_corners=False)[:, 0]
        fade = ((rows / 2 - v.abs())[:, None].minimum(width / 2 - u.abs()) * 10 / min(rows, width)).clamp_max(1)
        spectra = torch.fft.rfft2(patches * fade * (20 * (1 - grid.abs().amax(-1))).clamp(0, 1), norm="ortho")
        return torch.cat([spectra[:, : rows // 4], spectra[:, -(rows // 4) :]], 1)[..., : width // 4 + 1]

    @cached_property
    def frequencies(self) -> tuple[Tensor, Tensor]:
        """Radians for each pixel: along the axis, and across it."""
        (_, rows, width), (_, down, across) = self.frames.shape, self.spectra.shape
        return math.tau * torch.fft.fftfreq(down, rows / down), math.tau * torch.arange(across) / width

    def chained(self) -> tuple[Self, float]:
        """With each frame matched to the one before it, and the typical height of those matches."""
        rows, width = self.spectra.shape[1], 2 * (self.spectra.shape[2] - 1)
        products = self.spectra[1:] * self.spectra[:-1].conj()
        radii = torch.hypot(self.frequencies[0][:, None], self.frequencies[1])
        scores = torch.fft.irfft2(products * (-(radii**2)).exp(), (rows, width)).flatten(1)
        heights, peaks = (scores / scores.std(1, keepdim=True).clamp_min(1e-30)).max(1)
        down, across = (
            (each + size // 2) % size - size // 2 for each, size in ((peaks // width, rows), (peaks % width, width))
        )
        path = 2 * torch.cat([torch.zeros(1), across + 1j * down]).cumsum(0)
        return self._moved(path), float(heights.mean())

    def fitted(self, ratios: Tensor) -> Self:
        """A Newton step in all shifts together. `ratios` are those of `signal`."""
        down, across = self.frequencies
        matrices, slopes = torch.zeros(2, *[len(self.tilts)] * 2), torch.zeros(2, len(self.tilts))
        vectors, values = self._kernels
        for ring, ratio in enumerate(ratios.tolist()):
            # Minus the inverse covariance is the weight by which each pair of frames is to agree.
            pairs = (vectors * (ratio * values / (1 + ratio * values))[:, None]) @ vectors.mT
            part = (self.spectra * (self._rings == ring)).permute(2, 0, 1)
            for axis, frequency in enumerate((across[:, None, None], down)):
                slopes[axis] += (pairs * ((part * frequency) @ part.mH).imag).sum((0, 2))
                matrices[axis] += (pairs * ((part * frequency**2) @ part.mH).real).sum(0)
        values, vectors = torch.linalg.eigh(torch.diag_embed(matrices.sum(2)) - matrices)
        steps = (
            vectors
            @ ((vectors.mT @ slopes[..., None])[..., 0] / values.abs().clamp_min(1e-3 * values.mean()))[..., None]
        )
        step, here = -torch.complex(*steps[..., 0].clamp(-3, 3)), self.evidence(ratios)
        trials = (self._moved(share * step) for share in (1.0, 0.3, 0.1))
        return next((each for each in trials if each.evidence(ratios) > here), self)

    def signal(self) -> Tensor:
        """(RINGS,): the plate's power against the noise's, from what neighbours in tilt share."""
        shared, power = (self.spectra[1:] * self.spectra[:-1].conj()).real.mean(0), self.spectra.abs().square().mean(0)
        shared, power = (self._rings.flatten().bincount(each.flatten(), RINGS + 1)[:RINGS] for each in (shared, power))
        return (shared.clamp_min(0) / (power - shared).clamp_min(0.02 * power + 1e-30)).float()

    def evidence(self, ratios: Tensor) -> float:
        """The log-likelihood, against that of frames which share nothing."""
        vectors, values = self._kernels
        energies = (vectors.mT.to(self.spectra.dtype) @ self.spectra.permute(2, 0, 1)).abs().square()
        variances = 1 + torch.cat([ratios, torch.zeros(1)])[self._rings.T][:, None] * values[..., None]
        rings, count = self._rings.T.flatten(), len(self.tilts)
        before, after = (rings.bincount(each.sum(1).flatten().double()) for each in (energies, energies / variances))
        return float((count * rings.bincount() * (before / after).log()).nansum() - variances.log().double().sum())

    @cached_property
    def _kernels(self) -> tuple[Tensor, Tensor]:
        """The eigenvectors (frequencies across, L, L) of the covariances, and their values."""
        depths = (self.tilts - self.pretilt).tan() * self.thickness / math.tau
        values, vectors = torch.linalg.eigh(torch.sinc(self.frequencies[1][:, None, None] * (depths[:, None] - depths)))
        return vectors, values.clamp_min(0)

    @cached_property
    def _rings(self) -> Tensor:
        """The last holds what is too fine to be used."""
        radii = torch.hypot(self.frequencies[0][:, None], self.frequencies[1])
        return (radii * (2 * RINGS / math.pi)).long().clamp_max(RINGS)

    def _moved(self, stretched: Tensor) -> Self:
        """By shifts (L,) within the stretched frames. On the whole, the plate's centre stays in place."""
        cosines, turn = (self.tilts - self.pretilt).cos(), complex(math.cos(self.slant), -math.sin(self.slant))
        upright = self.shifts / turn + torch.complex(stretched.real * cosines, stretched.imag)
        across = upright.real - cosines * (upright.real @ cosines) / (cosines @ cosines)
        return replace(self, shifts=turn * torch.complex(across, upright.imag - upright.imag.mean()))


def with_section_aligned(scan: LineIntegrals, placement: Placement, usual: float) -> Placement:
    """With the slant and the shifts that the frames show, if they are a tilt series of a plate.

    The frames have had the placement's quarter turns. With no slant recorded, the axis is nearer to `usual` than not.
    """
    tilts, count = placement.tilts, scan.frames.shape[0]
    if tilts is None or placement.is_earlier or placement.is_section or not np.isfinite(tilts[scan.kept]).all():
        return placement
    turned = placement.quarters * math.pi / 2
    start = None if placement.slant is None else placement.slant - turned
    if (found := align_section(scan, tilts[scan.kept], start, not placement.is_start)) is None:
        return placement
    slant, shifts = found[0] + turned, np.zeros(count, complex)
    shifts[scan.kept] = found[1]
    if start is None and abs(slant - usual) > math.pi / 2:
        slant, shifts = slant + math.pi, -shifts
    placement = placement.overruled(slant, count) if placement.is_start else placement
    return replace(placement, across=shifts.real, heights=shifts.imag, axis=None, is_section=True)


def align_section(
    scan: LineIntegrals, angles: NDArray[np.float64], slant: float | None, holds_slant: bool
) -> tuple[float, NDArray[np.complex128]] | None:
    """The slant, and each frame's shift across + i·down as a `Placement` counts it. None unless it shows a plate."""
    count, rows, width = scan.shape
    tilts = angles - np.angle(np.exp(1j * angles).mean())
    tilts = np.angle(np.exp(1j * tilts))
    if min(rows, width) < FEWEST_PIXELS or count > MOST_FRAMES or not 0.1 < np.abs(tilts).max() < STEEPEST:
        return None
    factor, ranks = -(-max(rows, width) // SIDE), np.argsort(tilts)
    frames = _texture(
        torch.from_numpy(scan.map(lambda block: avg_pool2d(torch.from_numpy(block), factor).numpy())[ranks])
    )
    if frames is None:
        return None
    rest = torch.zeros(count, dtype=torch.complex64)
    start = Section(frames, torch.tensor(tilts[ranks], dtype=torch.float32), 0.0, rest, 0.15 * frames.shape[2])
    trials = np.radians(np.arange(-90, 90, 12.0)).tolist() if slant is None else [slant]
    section, height = max((replace(start, slant=each).chained() for each in trials), key=lambda pair: pair[1])
    if height < PLAIN:
        return None
    for attempt in range(ROUNDS):
        for _ in range(3):
            section = section.fitted(ratios := section.signal())
        steps = {"slant": 0.08 / 3**attempt * (not holds_slant), "thickness": section.thickness / 4, "pretilt": 0.05}
        for name, step in steps.items():
            section = _climbed(section, name, step, ratios) if step else section
    shifts = section.fitted(section.signal()).shifts.numpy()[np.argsort(ranks)] * factor
    shifts = shifts + (factor * frames.shape[2] - width) / 2 + 1j * (factor * frames.shape[1] - rows) / 2
    return section.slant, (shifts * np.exp(1j * section.slant)).astype(np.complex128)


def _texture(frames: Tensor) -> Tensor | None:
    """The frames less what is smooth, all of one strength, if they have texture up to every border."""
    size = 2 * (min(frames.shape[1:]) // 16) + 1
    smooth = avg_pool2d(frames, (size, 1), 1, (size // 2, 0), count_include_pad=False)
    detail = frames - avg_pool2d(smooth, (1, size), 1, (0, size // 2), count_include_pad=False)
    detail = detail / detail.std((1, 2), keepdim=True).clamp_min(1e-30)
    # Neighbouring pixels share texture, and not noise.
    shared = (detail[:, 1:, 1:] * detail[:, :-1, :-1]).mean(0)
    borders = [each.mean() for each in (shared[:size], shared[-size:], shared[:, :size], shared[:, -size:])]
    return detail if min(borders) > FILLED * shared[size:-size, size:-size].mean() > 0 else None


def _climbed(section: Section, name: str, step: float, ratios: Tensor) -> Section:
    """At the top of a parabola through the evidence, in one of the section's numbers."""

    def moved(amount: float) -> Section:
        changes: dict[str, Any] = {name: getattr(section, name) + amount}
        return replace(section, **changes)

    below, here, above = (moved(side * step).evidence(ratios) for side in (-1, 0, 1))
    return moved(step * max(-2.0, min(2.0, (above - below) / max(2 * (2 * here - above - below), 1e-9))))

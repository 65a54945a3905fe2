"""Strips: the runs of projections that class averages hold, as Fourier modes across the axis.

Across a strip, lengths are in units of the disk's radius, and a column's mass is 1. Mode q is the integral against
cos(π(q + ½)t) in the even part, and against the sine in the odd part. A mirror image negates the odd part.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tomokit import InputError, Scan, check_memory
from tomokit_filament.averages import Averages, Outline, centred

RINGS = 10
LEAKAGE = 2.5  # Cycles across the mask, below which the window spreads the filament's power in all directions.
LEAST_SHARE = 0.05  # Of the strongest ring. A filter that has removed the noise has removed the signal too.

LARGEST_SIZE = 64  # Pixels across the disk. That resolves 6 Å in a disk 160 Å wide, which is ample for a start.
BAND = 0.87  # Of an image's highest frequency. Nearer to that, a mode also holds detail that the image cannot.
TWISTS = (0.15, 8.0)  # The radians by which a strip may turn from end to end.

SMALLEST_BOX = 24
MOST_CLASSES = 1000
LAYER_LINE = 4.75  # The ångströms between the strands of an amyloid.
LEAST_MASS = 0.25  # Of the median class's. A filament's mass is the same in every view.


@dataclass(frozen=True)
class Noise:
    """Read where a filament has no power, and taken to be the same in every direction.

    A slowly twisting filament changes little along its axis, so its spectrum is a narrow bow tie at right angles to it.
    """

    levels: Tensor
    """(K,): each picture's noise power, as a multiple of `spectrum`."""

    frequencies: Tensor
    """(RINGS,), evenly spaced, in cycles per pixel."""

    spectrum: Tensor
    """(RINGS,), which peaks at 1."""

    @classmethod
    def of(cls, averages: Averages, rolls: Tensor, highest: float) -> Self:
        """Up to the `highest` frequency that will be used."""
        power, side = averages.power_spectra()
        radii = torch.hypot(side, side[:, None])
        along = (side * rolls.cos()[:, None, None] + side[:, None] * rolls.sin()[:, None, None]).abs()
        lowest = min(LEAKAGE / (2 * averages.reach), highest / 2)
        power = power.masked_fill(along < (radii * math.sqrt(0.5)).clamp_min(lowest), torch.nan)
        width = max((highest - lowest) / RINGS, 1 / averages.box)
        frequencies = torch.linspace(lowest + width, highest, RINGS, device=side.device)
        rings = [power[:, (radii - middle).abs() <= width] for middle in frequencies]
        # Medians pass over a layer line or a second filament. That of an exponential variable is log 2 of its mean.
        medians = torch.stack([ring.nanmedian(1).values for ring in rings], dim=1).nan_to_num().clamp_min(1e-12)
        spectrum = (medians / medians.mean(1, keepdim=True)).mean(0)
        spectrum = (spectrum / spectrum.max()).clamp_min(LEAST_SHARE)
        weights = frequencies / frequencies.sum()
        return cls((medians / spectrum) @ weights / math.log(2), frequencies, spectrum)

    def __getitem__(self, chosen: Tensor) -> Self:
        return replace(self, levels=self.levels[chosen])

    def at(self, frequencies: Tensor) -> Tensor:
        """The spectrum, interpolated."""
        place = ((frequencies - self.frequencies[0]) / (self.frequencies[1] - self.frequencies[0])).clamp(0, RINGS - 1)
        below = place.long().clamp_max(RINGS - 2)
        return torch.lerp(self.spectrum[below], self.spectrum[below + 1], place - below)


def wavenumbers(size: int, device: torch.device) -> Tensor:
    """(Q,) radians per radius: those of the modes that are fitted with `size` pixels across the disk."""
    return math.pi * (torch.arange(round(BAND * size / 2), device=device) + 0.5)


def fourier_modes(samples: int, size: int, device: torch.device) -> Tensor:
    """(2, samples, Q): from a profile over the disk's width to its even and odd modes."""
    phases = (centred(samples, device) * (2 / samples))[:, None] * wavenumbers(size, device)
    return torch.stack([phases.cos(), phases.sin()]) * (2 / samples)


@dataclass(frozen=True)
class Rows:
    """K strips at one resolution, each as the means of X groups of neighbouring columns."""

    values: Tensor
    """(K, 2, X, Q), times `whitening`."""

    whitening: Tensor
    """(Q,): the factors that give every mode the same noise."""

    variances: Tensor
    """(K,): that noise."""

    places: Tensor
    """(X,): the groups' centres, where the strip runs from −½ to ½."""

    @property
    def size(self) -> int:
        """D, the number of values in a strip."""
        return self.values[0].numel()

    @property
    def mean_view(self) -> Tensor:
        """(2, 1, Q). Over a whole turn, it is its own mirror image."""
        even = self.values[:, 0].mean(1, keepdim=True).median(0).values
        return torch.stack([even, torch.zeros_like(even)])

    @cached_property
    def spread(self) -> float:
        """How far a typical strip's signal lies from the mean view, as a sum of squares."""
        squares = (self.values - self.mean_view).square().sum((1, 2, 3))
        return float(torch.maximum(squares - self.size * self.variances, 0.05 * squares).median()) + 1e-12

    def share(self, mean_squares: Tensor) -> Tensor:
        """Against how much the views differ."""
        return mean_squares * self.size / self.spread

    def costs(self, misfits: Tensor) -> Tensor:
        """(K,) nats beyond those of pure noise, so that they compare between strips that were cut differently."""
        return (misfits / self.variances).log() * (self.size / 2)


@dataclass(frozen=True)
class Strips:
    averages: Averages
    outline: Outline
    noise: Noise

    @classmethod
    def of(cls, averages: Averages) -> Self:
        outline = Outline.of(averages)
        highest = min(0.5, BAND * LARGEST_SIZE / (4 * outline.radius))
        return cls(averages, outline, Noise.of(averages, outline.rolls, highest))

    def __len__(self) -> int:
        return len(self.averages)

    def __getitem__(self, chosen: Tensor) -> Self:
        return type(self)(self.averages[chosen], self.outline[chosen], self.noise[chosen])

    @property
    def size(self) -> int:
        """The most pixels across the disk that are of any use."""
        return min(LARGEST_SIZE, 2 * max(4, int(self.outline.radius / BAND)))

    @property
    def length(self) -> float:
        """In the input's pixels."""
        return 2 * self.outline.half_length

    def crossover(self, twist: float) -> float:
        """In the input's pixels, for a filament that turns by `twist` from end to end."""
        return math.pi * self.length / twist

    def realigned(self, shifts: Tensor, slopes: Tensor, gains: Tensor) -> Self:
        """Cut anew, for filaments that were found at shift + slope × place, in radii, and `gains` times as strong."""
        radius, gains = self.outline.radius, self.outline.gains * gains
        return replace(self, outline=self.outline.moved(shifts * radius, slopes * (radius / self.length), gains))

    def updated(self, chosen: Tensor, better: Self, radius: float) -> Self:
        """On a disk of this `radius`, with the `chosen` (K,) ones cut as they are in `better`."""
        ours, theirs = vars(self.outline), vars(better.outline)
        cuts = {name: ours[name].masked_scatter(chosen, theirs[name]) for name in ("rolls", "shifts", "gains")}
        return replace(self, outline=replace(self.outline, **cuts, radius=radius))

    def displacement(self, other: Self) -> float:
        """The root-mean-square distance, in radii, between these strips' axes and those of the same ones in `other`."""
        ours, theirs = self.outline, other.outline
        squares = (ours.shifts - theirs.shifts).square() + ((ours.rolls - theirs.rolls) * self.length).square() / 12
        return float(squares.mean().sqrt()) / self.outline.radius

    def rows(self, size: int, twist: float) -> Rows:
        """For a disk of `size` pixels, in enough groups for a filament that turns by `twist` from end to end."""
        # One group for each cycle across the disk and each radian holds the orders that have nearly all of the power.
        groups = max(4, min(math.ceil(twist * size / 2), int(self.length / 2)))
        columns, device = self._modes.shape[2], self._modes.device
        edges = torch.linspace(0, columns, groups + 1, device=device)[:, None] - torch.arange(columns, device=device)
        means = edges.clamp(0, 1).diff(dim=0) * (groups / columns)

        # A group's mean passes the noise along the axis through a sinc.
        across = wavenumbers(size, device) / (2 * math.pi * self.outline.radius)
        along = torch.linspace(-0.5, 0.5, 257, device=device)[:, None]
        passed = (along * (self.length / groups)).sinc().square() * (self.length / groups / 256)
        power = (self.noise.at(torch.hypot(along, across)) * passed).sum(0)
        whitening = self.outline.halo.transfer(across) * power.rsqrt()
        variances = self.noise.levels * (groups * self.outline.radius / self.length) / self.outline.gains.square()
        return Rows(
            means @ self._modes[..., : len(across)] * whitening, whitening, variances, centred(groups, device) / groups
        )

    def likely_twist(self) -> float:
        """A rough rate of twist, from how soon the fine detail changes along the strips.

        A point at depth s crosses the axis at s times the rate. So over a turn by δ, a mode of wavenumber k keeps
        exp(−k²δ²⟨s²⟩/2) of its correlation, and ⟨s²⟩ is the mean profile's own variance.
        """
        size = min(self.size, 28)
        rows, k = self.rows(size, self.length / self.outline.radius / 2), wavenumbers(size, self._modes.device)
        values, _, across = self.outline.densities(self.averages)
        profile = (values.mean(1) / self.outline.gains[:, None]).median(0).values.clamp_min(0)
        depth = (profile @ (across / self.outline.radius).square() / profile.sum().clamp_min(1e-12)).sqrt()

        detail, groups = (rows.values - rows.mean_view)[..., 2:], len(rows.places)
        detail = detail / detail.square().mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-12)
        lags = torch.arange(1, max(3, groups // 2), device=k.device)  # The noise is all at lag 0.
        found = torch.stack([(detail[:, :, lag:] * detail[:, :, :-lag]).mean((0, 1, 2)) for lag in lags.tolist()])
        found = found / detail.square().mean((0, 1, 2)).clamp_min(1e-12)
        twists = torch.linspace(math.log(TWISTS[0]), math.log(TWISTS[1]), 80, device=k.device).exp()
        expected = torch.exp(-((twists[:, None, None] * lags[:, None] / groups * k[2:] * depth) ** 2) / 2)
        heights = ((expected * found).sum(1) / expected.square().sum(1).clamp_min(1e-12)).clamp(0, 1)
        return float(twists[(heights[:, None] * expected - found).square().sum((1, 2)).argmin()])

    @cached_property
    def _modes(self) -> Tensor:
        """(K, 2, columns, Q)."""
        values, _, across = self.outline.densities(self.averages)
        values = values * (self.outline.radius / self.outline.gains[:, None, None])
        return values[:, None] @ fourier_modes(len(across), self.size, across.device)


def screen(scan: Scan, pixel: float, device: torch.device) -> tuple[Averages, Tensor, dict[int, str]]:
    """The usable class averages, their places in the input, and why the others are left out. `pixel` is in Å."""
    count, rows, columns = scan.frames.shape
    if min(rows, columns) < SMALLEST_BOX:
        raise InputError(
            f"The input holds {count:,} pictures of {rows} × {columns} pixels, and a class average needs at least "
            f"{SMALLEST_BOX} × {SMALLEST_BOX}. Give a .star or .mrcs file of class averages, or leave out --filament."
        )
    if count > MOST_CLASSES:
        raise InputError(
            f"The input holds {count:,} pictures, so they seem to be particles. "
            f"Classify them in 2D first, and give up to {MOST_CLASSES:,} class averages."
        )
    box = min(rows, columns)
    check_memory(32 * count * box**2, f"The {count:,} class averages", "Select fewer, or bin them.")
    top, left = (rows - box) // 2, (columns - box) // 2
    frames = np.asarray(scan.frames[:, top : top + box, left : left + box], np.float32)
    finite = np.array([np.isfinite(frame).all() for frame in frames])
    usable = finite & (frames != frames[:, :1, :1]).any((1, 2))
    left_out = {int(i): "Empty." if finite[i] else "Some values are not finite." for i in np.where(~usable)[0]}
    if not usable.any():
        raise InputError("Every class average is empty or holds values that are not finite. Give a later iteration's.")
    kept = torch.from_numpy(np.where(usable)[0]).to(device)
    averages = Averages.of(_without_layer_line(torch.from_numpy(frames[usable]).to(device), pixel))
    gains = Strips.of(averages).outline.gains
    massive = gains / gains.median() >= LEAST_MASS
    left_out |= dict.fromkeys(kept[~massive].tolist(), "Junk, which shows no filament.")
    return averages[massive], kept[massive], left_out


def _without_layer_line(frames: Tensor, pixel: float) -> Tensor:
    """Fine pixels show the strands as a ripple along the filament, which no cross-section explains."""
    if pixel > 0.55 * LAYER_LINE:
        return frames
    side = torch.fft.fftfreq(frames.shape[-1], pixel / LAYER_LINE, device=frames.device)
    passed = ((0.92 - torch.hypot(side, side[:, None])) / 0.12).clamp(0, 1)
    return torch.fft.ifft2(torch.fft.fft2(frames) * passed).real

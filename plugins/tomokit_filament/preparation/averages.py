"""Class averages as pictures that can be sampled along any line. Lengths are in the input's pixels."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomokit.numerics import resample

FINEST = 384  # Samples across a picture. Small ones are doubled, since bicubic sampling blurs the finest detail.
UNMASKED = 0.8  # The mask begins where it has taken a ring's energy down to this share.


@dataclass(frozen=True)
class Axes:
    """Where the filament's axis lies in each of K pictures."""

    rolls: Tensor
    """(K,) radians from the x axis, towards higher rows."""

    shifts: Tensor
    """(K,): its distance from the picture's centre, towards higher rows when the roll is 0."""

    def __getitem__(self, chosen: Tensor) -> Self:
        return type(self)(self.rolls[chosen], self.shifts[chosen])

    def moved(self, shifts: Tensor, slopes: Tensor) -> Self:
        return type(self)(self.rolls + slopes.atan(), self.shifts + shifts)


@dataclass(frozen=True)
class Averages:
    pictures: Tensor
    """(K, N, N), over the box of the input, and zero outside the mask."""

    box: int

    reach: float
    """The radius within which the mask leaves the pictures as they were."""

    @classmethod
    def of(cls, frames: Tensor) -> Self:
        """From square frames (K, box, box)."""
        box = frames.shape[-1]
        radii = torch.hypot(centred(box, frames.device), centred(box, frames.device)[:, None])
        frames = frames - frames[:, radii > 0.6 * box].median(1).values[:, None, None]
        size = min(2 * box, FINEST)
        return cls(resample(resample(frames, size).mT, size).mT, box, _mask_radius(frames, radii))

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, chosen: Tensor) -> Self:
        return replace(self, pictures=self.pictures[chosen])

    @property
    def step(self) -> float:
        """The distance between the samples of `pictures`."""
        return self.box / self.pictures.shape[-1]

    def span(self, half_width: float) -> Tensor:
        """Places from −`half_width` to `half_width`, no further apart than the pictures' samples."""
        count = 2 * math.ceil(half_width / self.step)
        return centred(count, self.pictures.device) * (2 * half_width / count)

    def sample(self, axes: Axes, along: Tensor, across: Tensor) -> Tensor:
        """(K, along, across): the pictures at these distances along and across their axes."""
        cos, sin = axes.rolls.cos()[:, None, None], axes.rolls.sin()[:, None, None]
        x, t = along[:, None], across + axes.shifts[:, None, None]
        places = torch.stack([x * cos - t * sin, x * sin + t * cos], dim=-1) * (2 / self.box)
        return grid_sample(self.pictures[:, None], places, "bicubic", align_corners=False)[:, 0]

    def power_spectra(self) -> tuple[Tensor, Tensor]:
        """The power (K, n, n) within the mask, which is σ² for white noise, and the frequencies (n,) of a side."""
        size = min(self.box, self.pictures.shape[-1])
        pictures, step = resample(resample(self.pictures, size).mT, size).mT, self.box / size
        places = centred(size, pictures.device) * (step / self.reach)
        window = (math.pi / 2 * torch.hypot(places, places[:, None]).clamp_max(1)).cos().square()
        level = (pictures * window).sum((1, 2), keepdim=True) / window.sum()
        power = torch.fft.fft2((pictures - level) * window).abs().square() * (step**2 / window.square().sum())
        return power, torch.fft.fftfreq(size, step, device=pictures.device)


def centred(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device) - (count - 1) / 2


def _mask_radius(frames: Tensor, radii: Tensor) -> float:
    """A filament gives every ring the same energy, and noise adds to it. Only a mask takes it away."""
    rings = frames.shape[-1] // 2
    shares = (1 - (radii.flatten()[:, None] - torch.arange(rings, device=frames.device)).abs()).clamp_min(0)
    energy = frames.square().flatten(1) @ shares
    energy = (energy / energy.sum(1, keepdim=True).clamp_min(1e-30)).mean(0)
    outer = int((energy >= 0.01 * energy.max()).nonzero().max())
    return max(2.0, float((energy >= UNMASKED * energy[outer // 2 : outer + 1].median()).nonzero().max()))

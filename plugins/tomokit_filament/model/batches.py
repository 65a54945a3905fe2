"""Batches of S candidate answers. They do not depend on a resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

POSES = ("angles", "polarities", "shifts", "slopes", "gains", "smears")


@dataclass(frozen=True)
class Candidates:
    images: Tensor
    """(S, n, n), over the disk."""

    sweeps: Tensor
    """(S,): the radians by which the filament turns from one end of a strip to the other."""

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return cls(*(torch.cat([getattr(batch, field.name) for batch in batches]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.sweeps)

    def __getitem__(self, chosen: Tensor | slice | list[int]) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class Fits(Candidates):
    """Candidates with one pose for each of K strips. Lengths are in radii."""

    angles: Tensor
    """(S, K): the view at the middle of each strip."""

    polarities: Tensor
    """(S, K): 1 where the angle rises along the strip, and −1 where it falls."""

    shifts: Tensor
    slopes: Tensor
    """(S, K) each: the image's centre lies at shift + slope × place across the strip."""

    gains: Tensor
    """(S, K)."""

    smears: Tensor
    """(S, K) radians: the standard deviation of the angles of the particles that each class has averaged."""

    centres: Tensor
    """(S, 2): x and y of the image's centre, from the axis about which the filament twists."""

    @classmethod
    def of(cls, candidates: Candidates, angles: Tensor, polarities: Tensor, smears: Tensor) -> Self:
        zeros, centres = torch.zeros_like(angles), angles.new_zeros(len(angles), 2)
        return cls(candidates.images, candidates.sweeps, angles, polarities, zeros, zeros, zeros + 1, smears, centres)

    def of_strips(self, chosen: Tensor | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in POSES})

    def view_angles(self, places: Tensor) -> Tensor:
        """(S, K, X)."""
        return self.angles[..., None] + (self.polarities * self.sweeps[:, None])[..., None] * places

    def circling(self, places: Tensor) -> Tensor:
        """(S, K, X): how far the image's centre is seen from the axis of the twist."""
        angles = self.view_angles(places)
        return self.centres[:, :1, None] * angles.cos() + self.centres[:, 1:, None] * angles.sin()

    def offsets(self, places: Tensor) -> Tensor:
        """(S, K, X): where the image's centre lies across the strips.

        It circles the axis. Shifts and slopes can mimic all of that but its curvature, so only this is added.
        """
        circling = self.circling(places)
        shifts, slopes = self.shifts - circling.mean(2), self.slopes - circling @ places / places.square().sum()
        return circling + shifts[..., None] + slopes[..., None] * places

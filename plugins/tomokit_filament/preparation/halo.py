"""The dark halo beside a filament, which the microscope's weak transfer of low frequencies leaves."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

VISIBLE = 0.04  # A profile that dips less than this share of its peak below the background has no halo.
SIGNIFICANT = 3  # Standard errors by which the dip must go beyond that.
DEPTHS = (0.0, 0.15, 0.3, 0.4, 0.5, 0.6, 0.68, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92)
WIDTHS = (0.08, 1.2, 20)  # The least and the greatest, as shares of the filament's half width, and how many are tried.


@dataclass(frozen=True)
class Halo:
    """A picture less `depth` times its copy, blurred by a Gaussian of `width` pixels."""

    depth: float = 0.0
    width: float = 1.0

    @classmethod
    def of(cls, profiles: Tensor, across: Tensor, edge: float) -> Self:
        """The halo that best explains the mean of `profiles` by a density that is positive, and zero beyond `edge`."""
        step, inside, profile = float(across[1] - across[0]), across.abs() < edge, profiles.mean(0)
        beside = profiles[:, across.abs() > 0.7 * edge]
        error = beside.std(0, correction=0).median() / math.sqrt(len(profiles)) if beside.numel() else 0
        if -profile.min() < VISIBLE * profile.max() + SIGNIFICANT * error:
            return cls()
        least, greatest, count = WIDTHS
        widths = [edge * least * (greatest / least) ** (index / (count - 1)) for index in range(count)]
        halos = [cls(depth, width) for depth in DEPTHS for width in widths]
        misfits = [
            (halo.apply(halo.undo(profile, step).clamp_min(0) * inside, step) - profile).norm() for halo in halos
        ]
        return halos[int(torch.stack(misfits).argmin())]

    def transfer(self, frequencies: Tensor) -> Tensor:
        return 1 - self.depth * torch.exp(-2 * (math.pi * self.width * frequencies) ** 2)

    def apply(self, profiles: Tensor, step: float) -> Tensor:
        """Along the last axis, whose samples are `step` pixels apart."""
        return self._filter(profiles, step, 1)

    def undo(self, profiles: Tensor, step: float) -> Tensor:
        return self._filter(profiles, step, -1)

    def _filter(self, profiles: Tensor, step: float, power: int) -> Tensor:
        if not self.depth:
            return profiles
        count = profiles.shape[-1]
        transfer = self.transfer(torch.fft.rfftfreq(2 * count, step, device=profiles.device))
        return torch.fft.irfft(torch.fft.rfft(profiles, 2 * count) * transfer**power)[..., :count]

"""Where the filament lies in each class average and how wide it is, found without any angles."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit_filament.preparation.averages import Averages, Axes
from tomokit_filament.preparation.halo import Halo

BODY, EDGE = 0.3, 0.08  # Shares of a profile's peak: surely within the filament, and where it ends.
MARGIN = 1.3  # The radius of the cross-section's disk, against the half width of the wider views.
WIDER = 0.75  # The quantile of the profiles that gives the width. It passes over a few junk classes.
SKIRT = 1.15  # How far the density under a halo may reach, against the part that is still bright.
BLUR = 0.01  # Of the box. It takes the noise off a profile before that meets a threshold.


@dataclass(frozen=True)
class Outline:
    axes: Axes

    gains: Tensor
    """(K,): the mass of one column, which is the same in every view. It is negative for a dark filament."""

    backgrounds: Tensor
    """(K,): the grey level far from the filament."""

    radius: float
    """Of a disk that holds the cross-section."""

    half_length: float
    """How much of the filament, on either side of the centre, is clear of the mask."""

    halo: Halo

    @classmethod
    def of(cls, averages: Averages) -> Self:
        """A rough axis from the bright part, the width and halo from profiles, and the axis again from centroids."""
        rolls = _directions(averages)
        along, across = averages.span(averages.reach / 2), averages.span(0.85 * averages.reach)
        axes, step = Axes(rolls, torch.zeros_like(rolls)), float(across[1] - across[0])
        blur = torch.softmax(-(((across - across[:, None]) / (BLUR * averages.box)) ** 2) / 2, dim=0)
        profiles = averages.sample(axes, along, across).mean(1) @ blur
        profiles = profiles - profiles[:, across.abs() > 0.8 * across[-1]].mean(1, keepdim=True)
        sign = 1 if (profiles.amax(1) + profiles.amin(1)).sign().sum() >= 0 else -1
        bright = (sign * profiles - BODY * (sign * profiles).amax(1, keepdim=True)).clamp_min(0) + 1e-12
        axes = Axes(rolls, bright @ across / bright.sum(1))

        outline = cls(axes, torch.ones_like(rolls), torch.zeros_like(rolls), 0.7 * averages.reach, 0, Halo())
        for _ in range(3):
            profiles = averages.sample(outline.axes, along, across).mean(1)
            far = across.abs() > min(max(outline.radius, 0.7 * averages.reach), 0.8 * averages.reach)
            backgrounds = profiles[:, far].mean(1)
            profiles = sign * (profiles - backgrounds[:, None])
            profiles = (profiles + profiles.flip(1)) / profiles.norm(dim=1, keepdim=True).clamp_min(1e-12)
            edge = _half_width(profiles @ blur, across)
            halo = Halo.of(_typical(profiles), across, SKIRT * edge)
            edge = min(_half_width(halo.undo(profiles, step) @ blur, across), SKIRT * edge)
            clearance = edge + float(outline.axes.shifts.abs().median())
            half_length = math.sqrt(max(averages.reach**2 - clearance**2, averages.reach**2 / 4))
            outline = cls(outline.axes, outline.gains, backgrounds, MARGIN * edge, half_length, halo)
            outline = outline._centred(averages, sign)
        return outline

    def __getitem__(self, chosen: Tensor) -> Self:
        return replace(self, axes=self.axes[chosen], gains=self.gains[chosen], backgrounds=self.backgrounds[chosen])

    def densities(self, averages: Averages) -> tuple[Tensor, Tensor, Tensor]:
        """The filament (K, along, across) within the radius, with no background or halo, and its two grids."""
        along, across = averages.span(self.half_length), averages.span(self.radius)
        step = float(across[1] - across[0])
        extra = max(0, round((averages.reach - self.radius) / step)) if self.halo.depth else 0
        wide = across[0] + step * torch.arange(-extra, len(across) + extra, device=across.device)
        values = averages.sample(self.axes, along, wide) - self.backgrounds[:, None, None]
        if self.halo.depth:  # Where the mask has cut the halo off, that of the middle columns stands in.
            seen = torch.hypot(along[:, None], wide + self.axes.shifts[:, None, None]) < averages.reach
            means = (values * seen).sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1)
            values = self.halo.undo(torch.where(seen, values, means), step)
        return values[..., extra : extra + len(across)], along, across

    def _centred(self, averages: Averages, sign: int) -> Self:
        """With each axis on the line that fits the columns' centroids, as these are projections of one line."""
        values, along, across = self.densities(averages)
        values = sign * values * (across.abs() < self.radius * (1 + MARGIN) / (2 * MARGIN))
        masses = values.sum(2).mean(1)
        masses = masses.clamp_min(0.1 * masses.abs().median() + 1e-12)
        if self.halo.depth:  # Undoing it magnifies the noise in the mass. The bright part is a steadier measure.
            profiles = averages.sample(self.axes, along, across).mean(1) - self.backgrounds[:, None]
            bright = (sign * profiles).clamp_min(0).sum(1) + 1e-12
            masses = torch.lerp(masses, bright * (masses / bright).median(), self.halo.depth)
        centroids = (values @ across / masses[:, None]).clamp(-self.radius / 2, self.radius / 2)
        axes = self.axes.moved(centroids.mean(1), centroids @ along / along.square().sum())
        return replace(self, axes=axes, gains=sign * masses * float(across[1] - across[0]))


def _directions(averages: Averages) -> Tensor:
    """(K,) radians from −45° to 135°: at right angles to the mean direction of each picture's power."""
    power, side = averages.power_spectra()
    doubled = 2 * torch.atan2(side[:, None], side)
    power = power * (torch.hypot(side, side[:, None]) > 1 / averages.reach)
    normals = torch.atan2((power * doubled.sin()).sum((1, 2)), (power * doubled.cos()).sum((1, 2))) / 2
    return (normals + 3 * math.pi / 4) % math.pi - math.pi / 4


def _typical(profiles: Tensor) -> Tensor:
    """The three quarters that are most like the median."""
    distances = (profiles - profiles.median(0).values).norm(dim=1)
    return profiles[distances <= distances.quantile(0.75)]


def _half_width(profiles: Tensor, across: Tensor) -> float:
    """Where the wider of the symmetric `profiles` first fall to their edge, going outwards from their body."""
    profile = (profiles / profiles.amax(1, keepdim=True).clamp_min(1e-12)).quantile(WIDER, dim=0)
    body = across[profile >= BODY * profile.max()].max()
    beyond = across[(across > body) & (profile < EDGE * profile.max())]
    return max(3.0, float(beyond.min() if len(beyond) else across[-1]))

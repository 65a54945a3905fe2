"""Class averages as pictures, and where the filament lies in each, found without any angles. Lengths are in pixels."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomokit.numerics import resample

FINEST = 384  # Samples across a picture. Small ones are doubled, since bicubic sampling blurs the finest detail.
UNMASKED = 0.8  # The mask begins where it has taken a ring's energy down to this share.

VISIBLE = 0.04  # A profile that dips less than this share of its peak below the background has no halo.
SIGNIFICANT = 3  # Standard errors by which the dip must go beyond that.
DEPTHS = (0.0, 0.15, 0.3, 0.4, 0.5, 0.6, 0.68, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92)
WIDTHS = (0.08, 1.2, 20)  # The least and the greatest, as shares of the filament's half width, and how many are tried.

BODY, EDGE = 0.3, 0.08  # Shares of a profile's peak: surely within the filament, and where it ends.
MARGIN = 1.3  # The radius of the cross-section's disk, against the half width of the wider views.
WIDER = 0.75  # The quantile of the profiles that gives the width. It passes over a few junk classes.
SKIRT = 1.15  # How far the density under a halo may reach, against the part that is still bright.
BLUR = 0.01  # Of the box. It takes the noise off a profile before that meets a threshold.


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
        return cls(resized(frames, size), box, _mask_radius(frames, radii))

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

    def sample(self, rolls: Tensor, shifts: Tensor, along: Tensor, across: Tensor) -> Tensor:
        """(K, along, across): the pictures at these distances along and across their axes."""
        cos, sin = rolls.cos()[:, None, None], rolls.sin()[:, None, None]
        x, t = along[:, None], across + shifts[:, None, None]
        places = torch.stack([x * cos - t * sin, x * sin + t * cos], dim=-1) * (2 / self.box)
        return grid_sample(self.pictures[:, None], places, "bicubic", align_corners=False)[:, 0]

    def power_spectra(self) -> tuple[Tensor, Tensor]:
        """The power (K, n, n) within the mask, which is σ² for white noise, and the frequencies (n,) of a side."""
        size = min(self.box, self.pictures.shape[-1])
        pictures, step = resized(self.pictures, size), self.box / size
        places = centred(size, pictures.device) * (step / self.reach)
        window = (math.pi / 2 * torch.hypot(places, places[:, None]).clamp_max(1)).cos().square()
        level = (pictures * window).sum((1, 2), keepdim=True) / window.sum()
        power = torch.fft.fft2((pictures - level) * window).abs().square() * (step**2 / window.square().sum())
        return power, torch.fft.fftfreq(size, step, device=pictures.device)


def centred(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device) - (count - 1) / 2


def resized(pictures: Tensor, size: int) -> Tensor:
    return resample(resample(pictures, size).mT, size).mT


def _mask_radius(frames: Tensor, radii: Tensor) -> float:
    """A filament gives every ring the same energy, and noise adds to it. Only a mask takes it away."""
    rings = frames.shape[-1] // 2
    shares = (1 - (radii.flatten()[:, None] - torch.arange(rings, device=frames.device)).abs()).clamp_min(0)
    energy = frames.square().flatten(1) @ shares
    energy = (energy / energy.sum(1, keepdim=True).clamp_min(1e-30)).mean(0)
    outer = int((energy >= 0.01 * energy.max()).nonzero().max())
    return max(2.0, float((energy >= UNMASKED * energy[outer // 2 : outer + 1].median()).nonzero().max()))


@dataclass(frozen=True)
class Halo:
    """The dark band beside a filament, which the microscope's weak transfer of low frequencies leaves.

    It is modelled as a picture less `depth` times its copy, blurred by a Gaussian of `width` pixels.
    """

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


@dataclass(frozen=True)
class Outline:
    """Where the filament lies in each of K pictures, and how wide it is."""

    rolls: Tensor
    """(K,) radians from the x axis to the filament's, towards higher rows."""

    shifts: Tensor
    """(K,): its distance from the picture's centre, towards higher rows when the roll is 0."""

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
        zeros, step = torch.zeros_like(rolls), float(across[1] - across[0])
        blur = torch.softmax(-(((across - across[:, None]) / (BLUR * averages.box)) ** 2) / 2, dim=0)
        profiles = averages.sample(rolls, zeros, along, across).mean(1) @ blur
        profiles = profiles - profiles[:, across.abs() > 0.8 * across[-1]].mean(1, keepdim=True)
        sign = 1 if (profiles.amax(1) + profiles.amin(1)).sign().sum() >= 0 else -1
        bright = (sign * profiles - BODY * (sign * profiles).amax(1, keepdim=True)).clamp_min(0) + 1e-12

        outline = cls(rolls, bright @ across / bright.sum(1), zeros + 1, zeros, 0.7 * averages.reach, 0, Halo())
        for _ in range(3):
            profiles = averages.sample(outline.rolls, outline.shifts, along, across).mean(1)
            far = across.abs() > min(max(outline.radius, 0.7 * averages.reach), 0.8 * averages.reach)
            backgrounds = profiles[:, far].mean(1)
            profiles = sign * (profiles - backgrounds[:, None])
            profiles = (profiles + profiles.flip(1)) / profiles.norm(dim=1, keepdim=True).clamp_min(1e-12)
            edge = _half_width(profiles @ blur, across)
            halo = Halo.of(_typical(profiles), across, SKIRT * edge)
            edge = min(_half_width(halo.undo(profiles, step) @ blur, across), SKIRT * edge)
            clearance = edge + float(outline.shifts.abs().median())
            half_length = math.sqrt(max(averages.reach**2 - clearance**2, averages.reach**2 / 4))
            outline = cls(outline.rolls, outline.shifts, outline.gains, backgrounds, MARGIN * edge, half_length, halo)
            outline = outline._centred(averages, sign)
        return outline

    def __getitem__(self, chosen: Tensor) -> Self:
        return replace(self, **{name: vars(self)[name][chosen] for name in ("rolls", "shifts", "gains", "backgrounds")})

    def moved(self, shifts: Tensor, slopes: Tensor, gains: Tensor) -> Self:
        return replace(self, rolls=self.rolls + slopes.atan(), shifts=self.shifts + shifts, gains=gains)

    def densities(self, averages: Averages) -> tuple[Tensor, Tensor, Tensor]:
        """The filament (K, along, across) within the radius, with no background or halo, and its two grids."""
        along, across = averages.span(self.half_length), averages.span(self.radius)
        step = float(across[1] - across[0])
        extra = max(0, round((averages.reach - self.radius) / step)) if self.halo.depth else 0
        wide = across[0] + step * torch.arange(-extra, len(across) + extra, device=across.device)
        values = averages.sample(self.rolls, self.shifts, along, wide) - self.backgrounds[:, None, None]
        if self.halo.depth:  # Where the mask has cut the halo off, that of the middle columns stands in.
            seen = torch.hypot(along[:, None], wide + self.shifts[:, None, None]) < averages.reach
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
            profiles = averages.sample(self.rolls, self.shifts, along, across).mean(1) - self.backgrounds[:, None]
            bright = (sign * profiles).clamp_min(0).sum(1) + 1e-12
            masses = torch.lerp(masses, bright * (masses / bright).median(), self.halo.depth)
        centroids = (values @ across / masses[:, None]).clamp(-self.radius / 2, self.radius / 2)
        gains = sign * masses * float(across[1] - across[0])
        return self.moved(centroids.mean(1), centroids @ along / along.square().sum(), gains)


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

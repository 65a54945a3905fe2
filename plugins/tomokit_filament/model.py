"""The unknowns: a cross-section, with its projections as a Fourier series in angle, its twist and the strips' poses."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from tomokit import Registry, Representation
from tomokit.numerics import conjugate_gradients
from tomokit_filament.averages import resized
from tomokit_filament.strips import Rows, fourier_modes, wavenumbers
from tomokit_likelihood.toolkit import EDGE_WEIGHT, NEGATIVE_WEIGHT, STIFFNESS, edge_penalty

POSES = ("angles", "shifts", "slopes", "gains", "smears")  # Besides the polarity, which no fit can move.
LARGEST_TABLE = 32  # Up to this size, one dense product is faster than the projector and the renderer.

Linear = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Candidates:
    images: Tensor
    """(S, n, n), over the disk."""

    twists: Tensor
    """(S,): the twist over the length of a strip, in radians."""

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return cls(*(torch.cat([getattr(batch, field.name) for batch in batches]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.twists)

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
        return cls(candidates.images, candidates.twists, angles, polarities, zeros, zeros, zeros + 1, smears, centres)

    def of_strips(self, chosen: Tensor | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in (*POSES, "polarities")})

    def view_angles(self, places: Tensor) -> Tensor:
        """(S, K, X)."""
        return self.angles[..., None] + (self.polarities * self.twists[:, None])[..., None] * places

    def circling(self, places: Tensor) -> Tensor:
        """(S, 2, K, X): how far from the axis of the twist the points at x = 1 and at y = 1 are seen."""
        angles = self.view_angles(places)
        return torch.stack([angles.cos(), angles.sin()], dim=1)

    def bends(self, places: Tensor) -> Tensor:
        """The same, less what shifts and slopes can mimic."""
        paths = self.circling(places)
        return paths - paths.mean(3, keepdim=True) - (paths @ places)[..., None] * (places / places.square().sum())

    def offsets(self, places: Tensor) -> Tensor:
        """(S, K, X): where the image's centre, which circles the axis, lies across the strips."""
        bend = (self.centres[..., None, None] * self.bends(places)).sum(1)
        return bend + self.shifts[..., None] + self.slopes[..., None] * places


class Section:
    """Images of `size` pixels across the disk, in the units of strips."""

    def __init__(self, size: int, registry: Registry, device: torch.device) -> None:
        kind = registry.get(Representation, "disk")
        self.size, self.basis = size, kind(size, device)
        count = math.ceil(math.pi * size / 4)
        self.orders = torch.arange(2 * count, device=device).view(count, 2).T.contiguous()
        """(2, M): the even part of a projection has the even orders in angle, and the odd part the odd ones."""

        self.angles = angles = torch.arange(2 * count, device=device) * (math.pi / (2 * count))
        """An even grid over half a turn that determines every order."""

        self._project = registry.projector_for(kind)(self.basis).at(angles)
        self._modes = fourier_modes(size, size, device) * (2 / size)
        phases = angles[:, None] * self.orders[:, None]
        weights = torch.where(self.orders > 0, 2, 1)[:, None, :, None] / len(angles)
        series = (torch.stack([phases.cos(), -phases.sin()], dim=-1) * weights).flatten(2)
        self.images: Linear = self.basis.synthesize
        """Coefficients (S, N) → (S, size, size)."""

        self._analyze: Linear = self.basis.analyze
        self._transform = lambda coefficients: (self._project(coefficients)[:, None] @ self._modes).mT @ series
        if size <= LARGEST_TABLE:
            units = torch.eye(len(self.basis), device=device)
            pixels, harmonics = self.images(units).flatten(1), self._transform(units).flatten(1)
            self.images = lambda coefficients: (coefficients @ pixels).view(-1, size, size)
            self._analyze = lambda images: images.flatten(1) @ pixels.T
            self._transform = lambda coefficients: coefficients @ harmonics

    def coefficients(self, images: Tensor) -> Tensor:
        """Of images (S, any, any) over the same disk."""
        return self._analyze(resized(images, self.size))

    def harmonics(self, coefficients: Tensor) -> Tensor:
        """(S, N) → h (S, 2, Q, M). The view at θ is Re Σ h·exp(iθ·order)."""
        return torch.view_as_complex(
            self._transform(coefficients).view(len(coefficients), 2, -1, self.orders.shape[1], 2)
        )

    def harmonics_of(self, images: Tensor) -> Tensor:
        return self.harmonics(self.coefficients(images))

    def views(self, angles: Tensor, widths: Tensor | None = None, smears: Tensor | None = None) -> Linear:
        """From harmonics to their projections (S, 2, J, Q) at `angles` (S, J), in radians.

        Each is the mean over an even range of `widths` (S,), and over a Gaussian one with deviations `smears` (S, J).
        """
        phases = angles[:, None, :, None] * self.orders[:, None]
        kept = 1 if smears is None else (smears[:, None, :, None].square() * (self.orders[:, None].square() / -2)).exp()
        kept = kept if widths is None else kept * self.averaging(widths)[:, :, None]
        turns = torch.stack([kept * phases.cos(), -kept * phases.sin()], dim=-1).flatten(3)
        return lambda harmonics: turns @ torch.view_as_real(harmonics).flatten(3).mT

    def averaging(self, widths: Tensor) -> Tensor:
        """(S, 2, M): what a mean over `widths` (S,) radians leaves of each order."""
        return (widths[:, None, None] * self.orders / (2 * math.pi)).sinc()

    def back_project(self, views: Tensor) -> Tensor:
        """The images whose views at `angles` come nearest to these, (S, 2, 2M, Q)."""
        project, ramp = self._project, self.basis.frequencies
        target = project.T((views @ self._modes.mT).sum(1) * (self.size / 2) ** 3)
        solution = conjugate_gradients(lambda c: project.T(project(c)), target, 0 * target, 4, lambda r: r * ramp)
        return self.images(solution)

    def rounded(self, images: Tensor) -> Tensor:
        """The images' means over all turns."""
        mean = self.harmonics_of(images) * (self.orders[:, None] == 0)
        return self.back_project(self.views(self.angles[None])(mean))


class SectionPrior:
    """Clean edges, no negative density, and any symmetry, for the images that `count` of these rows determine."""

    def __init__(self, section: Section, rows: Rows, count: float, variance: float, order: int) -> None:
        self.section, frequencies, size = section, section.basis.frequencies, section.size
        weight = count * len(rows.places) / variance
        whitening = rows.whitening[(frequencies * size).long().clamp_max(len(rows.whitening) - 1)]
        # J views give the frequency f a curvature of J/πf, in pixels.
        data = weight * whitening.square() * (2 / size) ** 3 / (math.pi * frequencies)
        self.noise = float((data.reciprocal().sum() / size**2).sqrt())
        self.curvature = data + STIFFNESS * (2 * (math.pi * frequencies).sin() / self.noise).square()
        # Seeing each strip from all of its equivalent angles comes to this cost of the orders that symmetry forbids.
        forbidden = (section.orders % order != 0)[:, None] * rows.whitening[:, None].square() * (weight / 4)
        self._forbidden = forbidden[..., None] if order > 1 else None
        self.transfer = (section.orders % order == 0)[:, None] * rows.whitening[:, None]
        """(2, Q, M): makes harmonics into those that the rows are compared with, which are whitened and symmetric."""

    def __call__(self, coefficients: Tensor) -> Tensor:
        """The costs (S,)."""
        images = self.section.images(coefficients) / self.noise
        costs = EDGE_WEIGHT * edge_penalty(images) + NEGATIVE_WEIGHT * images.clamp_max(0).square().sum((1, 2))
        if self._forbidden is None:
            return costs
        parts = torch.view_as_real(self.section.harmonics(coefficients))
        return costs + (self._forbidden * parts.square()).sum((1, 2, 3, 4))


def _detail(section: Section, images: Tensor) -> Tensor:
    """(S, 2, Q, M), of unit norm: the images' spectra in polar form, without the round part that all answers share."""
    harmonics = section.harmonics_of(images)
    detail = harmonics * (section.orders[:, None] > 0) * wavenumbers(section.size, images.device)[:, None].sqrt()
    return detail / detail.abs().square().sum((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-12)


def similarity(section: Section, image: Tensor, others: Tensor) -> Tensor:
    """(S,): the correlation of the detail in `image` with that in each of `others`, at the best turn and mirroring."""
    first, rest = _detail(section, image[None]), _detail(section, others)
    products = torch.stack([first * rest.conj(), first * rest]).sum(3).mT.flatten(2)
    return torch.fft.fft(products, 8 * products.shape[2]).real.amax((0, 2))


def asymmetry(section: Section, image: Tensor, order: int) -> float:
    """The share of the image's detail that a symmetry of this order forbids."""
    return float((_detail(section, image[None]).abs().square() * (section.orders[:, None] % order != 0)).sum())

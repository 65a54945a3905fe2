"""Each frame's pose against a map that is held still: over a grid of all poses, and then by Gauss-Newton steps."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tomokit_free.maps import resized
from tomokit_free.rotations import from_vectors
from tomokit_free.slices import Band
from tomokit_free.spectra import Rows

CHUNK = 2**17  # Frequencies of all the frames that are aligned at once. They then stay in the cache.
SCORES = 2**21
TRUST = 0.3  # Radians. A step is kept about so short, even where the map says nothing.


@dataclass(frozen=True)
class Alignment:
    """The poses of L frames, and how well they fit."""

    rotations: Tensor
    """(L, 3, 3), as in a `Geometry`."""

    shifts: Tensor
    """(L, 2) boxes."""

    costs: Tensor
    """(L,) nats."""

    curvatures: Tensor
    """(L, 5, 5): of the cost, in turns about the frame's three axes and in the shifts."""

    @classmethod
    def at(cls, rotations: Tensor, shifts: Tensor) -> Self:
        return cls(rotations, shifts, shifts.new_zeros(len(shifts)), shifts.new_zeros(len(shifts), 5, 5))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, index: slice | Tensor) -> Self:
        return type(self)(*(values[index] for values in vars(self).values()))

    def moved(self, steps: Tensor) -> Self:
        """By (L, 5)."""
        return replace(self, rotations=from_vectors(steps[:, :3]) @ self.rotations, shifts=self.shifts + steps[:, 3:])

    @property
    def covariances(self) -> Tensor:
        return torch.linalg.inv_ex(self.curvatures).inverse

    @property
    def deviations(self) -> Tensor:
        """(L,): the root-mean-square error of the whole rotation, in radians, if the map is right."""
        return self.covariances.diagonal(dim1=1, dim2=2)[:, :3].sum(1).sqrt()


@dataclass(frozen=True)
class Reference:
    """A map, and all else that a frame's likelihood depends on."""

    band: Band
    volume: Tensor

    noise: Tensor
    """The mean square of the noise in each shell of the frames."""

    spread: float
    """The standard deviation of the shifts."""

    @cached_property
    def grid(self) -> Tensor:
        return self.band.transform(self.volume)

    @cached_property
    def precisions(self) -> Tensor:
        """(P,)."""
        return 1 / self.noise[self.band.shells]

    def linearised(self, rows: Rows, poses: Alignment) -> Tensor:
        """(L, 6, 2P), in units of the noise: the residuals, and the templates' derivatives in the five parameters."""
        band, scales = self.band, (2 * self.precisions).sqrt()
        terms = rows.values.new_empty(len(rows), 6, len(band))
        gains = torch.complex(*[rows.transfers * scales] * 2)
        real, slices = torch.view_as_real(terms), band.slices(self.grid, poses.rotations, derived=True)
        torch.mul(torch.view_as_real(slices), torch.view_as_real(gains)[:, None], out=real[:, :4])
        torch.mul(terms[:, :1], -1j * math.tau * band.frequencies.T, out=terms[:, 4:])
        terms[:, 0].neg_().addcmul_(band.unshifted(rows.values, poses.shifts), scales)
        return real.flatten(2)

    def polished(self, rows: Rows, poses: Alignment, steps: int) -> Alignment:
        """After so many steps. A frame whose step lost goes back, and tries half of it."""
        rows, size = rows.within(self.band), max(1, CHUNK // len(self.band))
        spans = [slice(first, first + size) for first in range(0, len(rows), size)]
        priors = poses.shifts.new_tensor([TRUST**-2] * 3 + [self.spread**-2] * 2)
        best, step = replace(poses, costs=torch.full_like(poses.costs, math.inf)), poses.shifts.new_zeros(len(poses), 5)
        for _ in range(steps + 1):
            trial = best.moved(step)
            products = torch.cat([(terms := self.linearised(rows[span], trial[span])) @ terms.mT for span in spans])
            pulls = torch.nn.functional.pad(trial.shifts * priors[3:], (3, 0))
            costs = (products[:, 0, 0] + (pulls[:, 3:] * trial.shifts).sum(1)) / 2
            trial = replace(trial, costs=costs, curvatures=products[:, 1:, 1:] + priors.diag())
            onward, won = torch.linalg.solve_ex(trial.curvatures, products[:, 0, 1:] - pulls).result, costs < best.costs
            best = Alignment.joined([best, trial])[torch.arange(len(won), device=won.device) + len(won) * won]
            step = torch.where(won[:, None], onward.nan_to_num(0, 0, 0), step / 2)
        return best

    def best_of(self, rows: Rows, candidates: Alignment, kept: int, steps: int) -> Alignment:
        """Each frame has K `candidates` in a row. They are polished, and the `kept` best remain, the best first."""
        count = len(candidates) // len(rows)
        owners = torch.arange(len(rows), device=self.band.device)
        polished = self.polished(rows.within(self.band)[owners.repeat_interleave(count)], candidates, steps)
        return polished[(polished.costs.view(-1, count).argsort(1)[:, :kept] + count * owners[:, None]).flatten()]

    def candidates(self, rows: Rows, shifts: Tensor, rotations: Tensor, offsets: Tensor, count: int) -> Alignment:
        """Each frame's `count` best of the `rotations` in a row, each at the best of the `offsets` from its shift."""
        band, rows = self.band, rows.within(self.band)
        slices, phases = band.slices(self.grid, rotations), band.unshifted(rows.values.new_ones(1, 1), offsets)
        templates, powers, found = 2 * torch.view_as_real(slices).flatten(1), squared(slices), []
        size = max(16, SCORES // (len(offsets) * len(rotations)))
        for first in range(0, len(rows), size):
            some, places = rows[first : first + size], shifts[first : first + size, None] + offsets
            weights = some.transfers * self.precisions
            moved = band.unshifted(some.values * weights, shifts[first : first + size])[:, None] * phases
            scores = torch.view_as_real(moved).flatten(2) @ templates.T
            scores -= places.square().sum(2, keepdim=True) / (2 * self.spread**2)
            best, views = scores.amax(1).addmm_(weights * some.transfers, powers.T, alpha=-1).topk(count)
            chosen = scores.gather(2, views[:, None].expand(-1, len(offsets), -1)).argmax(1)
            poses = Alignment.at(rotations[views.flatten()], places.take_along_dim(chosen[..., None], 1).flatten(0, 1))
            found.append(replace(poses, costs=(squared(some.values) @ self.precisions[:, None] - best).flatten()))
        return Alignment.joined(found)

    def templates(self, rows: Rows, poses: Alignment) -> Tensor:
        """(L, P): the frames as they would be without noise."""
        slices = self.band.slices(self.grid, poses.rotations) * rows.within(self.band).transfers
        return self.band.unshifted(slices, -poses.shifts)

    def within(self, band: Band) -> Self:
        """In a band that `noise` covers."""
        return replace(self, band=band, volume=resized(self.volume, band.size))


class Insertion:
    """Running sums of frames at their poses, from which a map is made."""

    def __init__(self, band: Band) -> None:
        self.band, self.sums, self.weights = band, band.blank(), band.blank()

    def add(self, rows: Rows, poses: Alignment, weights: Tensor) -> None:
        band, rows = self.band, rows.within(self.band)
        gains = rows.transfers * weights[:, None]
        band.insert(self.sums, poses.rotations, band.unshifted(rows.values * gains, poses.shifts))
        band.insert(self.weights, poses.rotations, rows.transfers * gains)

    def fade(self, factor: float) -> None:
        self.sums *= factor
        self.weights *= factor

    def volume(self, ridge: Tensor) -> Tensor:
        """`ridge` is the noise's power over the map's, in each shell."""
        return self.band.quotient(self.sums, self.weights, ridge[: self.band.limit + 1])


def lattice(rings: int, step: float, device: torch.device) -> Tensor:
    """(S, 2): zero, and so many hexagonal rings about it."""
    a, b = torch.cartesian_prod(*[torch.arange(-rings, rings + 1.0, device=device)] * 2).T
    return step * torch.stack([a + b / 2, b * math.sqrt(0.75)], 1)[(a + b).abs() <= rings]


def squared(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()

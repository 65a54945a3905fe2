"""The projections in use, and what can be read from them with no angles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from tomokit import Instrument, Problem
from tomokit.numerics import cosine_basis, shift, unmagnified
from tomokit_likelihood.engine.mixture import Blocks
from tomokit_likelihood.models.spectrum import prior_variance, round_image

SURVEYED = 20_000  # Rows enough for any statistic of the whole.
# Data beyond so many values are not kept twice, but transformed in blocks that stay in the cache.
KEPT_VALUES, BLOCK_VALUES = 2**23, 2**20
EDGE_LEVEL = 0.03  # Of the mean projection's peak: below this lies empty field.
CERTAIN_SHIFT = 0.15  # Pixels. A shift known this well is better undone than summed over.
OFFSET_STEP = 1.5  # In standard deviations of a shift: a sum over so fine a grid is as good as the integral.


@dataclass(frozen=True)
class Departures:
    """How each of a problem's frames departs from rest in one coordinate. Scales and gains are logarithms."""

    values: Tensor
    """(L,)."""

    spread: float
    """The standard deviation of their prior."""

    error: float = 0.0
    """And that of a typical one's posterior."""

    def at(self, rows: Tensor, values: Tensor) -> Self:
        """With `values` for the first of these `rows`."""
        return replace(self, values=self.values.index_copy(0, rows[: len(values)], values))


@dataclass(frozen=True)
class Observations:
    """A problem's projections, some perhaps left out, and each perhaps moved."""

    problem: Problem

    order: Tensor
    """The rows in use, shuffled so that the first few are a fair sample."""

    axis: float = 0.0
    """Pixels: a shift that all rows share. It is undone in the data, since an axis in the middle halves the work."""

    motions: dict[str, Departures] = field(default_factory=dict)
    """By the name of its coordinate, what else differs from row to row. That is undone too."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(problem, torch.randperm(len(problem.layers), generator=problem.generator, device=problem.device))

    def __len__(self) -> int:
        return len(self.order)

    @property
    def width(self) -> int:
        return self.problem.layers.shape[-1]

    @property
    def seen(self) -> int:
        """How many of the columns the detector measured."""
        return self.width - sum(self.problem.instrument.sampling.unseen)

    @property
    def symmetry(self) -> int:
        return self.problem.symmetry or 1

    @property
    def is_ambiguous(self) -> bool:
        """Whether nothing tells apart the angles from which a symmetric object looks the same."""
        return self.symmetry > 1 and not self.problem.ordered and self.problem.rough_angles is None

    def distributed(self, angles: Tensor) -> Tensor:
        """(rows,): such `angles` given to each of the equivalent sectors in turn, so that none is left empty."""
        if not self.is_ambiguous:
            return angles
        sector = 2 * math.pi / self.symmetry
        return angles % sector + sector * (torch.arange(len(angles), device=angles.device) % self.symmetry)

    def through(self, instrument: Instrument) -> Self:
        """The same rows, taken as measured by `instrument`."""
        if any(instrument.sampling.unseen) or not instrument.axis:
            return replace(self, problem=self.problem.through(instrument))
        axis = self.axis + instrument.axis / instrument.sampling.step
        return replace(self, problem=self.problem.through(replace(instrument, axis=0.0)), axis=axis)

    def annealed(self, temperature: float) -> float:
        """The noise variance to assume at a `temperature`, which is a share of `spread`."""
        return max(self.problem.sigma**2, temperature * self.spread)

    def first(self, count: int) -> Self:
        return self if count >= len(self) else replace(self, order=self.order[:count])

    def alone(self, problem: Problem | None = None, ratio: float = 1.0) -> Self:
        """The rows in use as a problem of their own, with their motions undone.

        That `problem` may be given, on a grid that is `ratio` times as fine. What is left of the shifts stays in doubt.
        """
        order, shifts = torch.arange(len(self), device=self.order.device), self.motions.get("across")
        left = {"across": Departures(0.0 * order, ratio * shifts.error, ratio * shifts.error)} if shifts else {}
        return type(self)(problem or replace(self.problem, layers=self.layers()), order, motions=left)

    def parts(self, length: int) -> list[Self]:
        return [self] if length >= len(self) else [replace(self, order=order) for order in self.order.split(length)]

    def halves(self) -> list[Self]:
        return self.parts((len(self) + 1) // 2)

    def moving(self, motions: dict[str, Departures]) -> Self:
        """With these in addition to its own motions, or in their place."""
        return replace(self, motions=self.motions | motions)

    def at(self, own: dict[str, Tensor]) -> Self:
        """With other values (first rows,) for some of its motions."""
        return self.moving({name: self.motions[name].at(self.order, values) for name, values in own.items()})

    def own(self) -> dict[str, Tensor]:
        """(rows,): the values of each motion."""
        return {name: motion.values[self.order] for name, motion in self.motions.items()}

    @property
    def shifts(self) -> Tensor | None:
        """(L,) pixels: all that the rows are moved by."""
        if "across" in self.motions:
            return self.axis + self.motions["across"].values
        return self.problem.layers.new_full((len(self.problem.layers),), self.axis) if self.axis else None

    def offsets(self, count: int) -> Tensor | None:
        """So many further shifts to each side for a likelihood to sum over, if noise leaves the rows' own in doubt."""
        error = self.motions["across"].error if "across" in self.motions else 0.0
        if error < CERTAIN_SHIFT:
            return None
        return OFFSET_STEP * error * torch.arange(-count, count + 1, device=self.order.device)

    def layers(self, rows: slice = slice(None)) -> Tensor:
        """(rows, C, width), in `order`."""
        chosen = self.order[rows]
        layers = self.problem.layers.index_select(0, chosen)
        own = {name: motion.values[chosen] for name, motion in self.motions.items()}
        if self.axis or "across" in own:
            layers = shift(layers, -(self.axis + own.get("across", layers.new_zeros(1)))[:, None])
        if "scales" in own:
            instrument = self.problem.instrument
            layers = unmagnified(layers, own["scales"].exp(), instrument.axis / instrument.sampling.step)
        return layers * (-own["gains"]).exp()[:, None, None] if "gains" in own else layers

    def blocks(self, transform: Callable[[Tensor], Tensor]) -> Blocks:
        def block(rows: slice) -> Tensor:
            return transform(self.layers(rows))

        kept, length = (max(1, values // self.problem.layers[0].numel()) for values in (KEPT_VALUES, BLOCK_VALUES))
        return [partial(block, slice(*ends)) for ends in pairwise([0, *range(kept, len(self), length), len(self)])]

    def scatter(self, values: Tensor) -> Tensor:
        """(..., rows in `order`) → (..., L) in the problem's order, NaN for the others."""
        everything = values.new_full((*values.shape[:-1], len(self.problem.layers)), math.nan)
        return everything.index_copy_(-1, self.order[: values.shape[-1]], values)

    @cached_property
    def spread(self) -> float:
        """The variance, less the noise's, along the direction in which the whitened views differ most."""
        instrument, noise = self.problem.instrument, self.problem.sigma**2
        rows = instrument.whiten(instrument.stabilise(self.layers(slice(SURVEYED))))
        modes = rows @ cosine_basis(self.seen, rows.device)[:, :64]
        even, odd = modes[..., ::2].flatten(1), modes[..., 1::2].flatten(1)
        parts = even - even.mean(0), odd if self.problem.mirrored else odd - odd.mean(0)
        top = max(float(torch.linalg.eigvalsh(part.T @ part)[-1]) for part in parts) / len(modes)
        return max(top - noise, 0.1 * noise, 1e-6 * self.width**2)

    @cached_property
    def prior(self) -> Tensor:
        """(C, N): the expected square of each spectral coordinate's distance from `round_image`."""
        deviations = self.modes - self.mean @ cosine_basis(self.width, self.problem.device)
        noise = self.problem.sigma**2 * self.problem.instrument.spectrum(self.width, self.problem.device)
        return prior_variance(deviations, noise, self.problem.representation.frequencies) + 1e-12

    @cached_property
    def round_image(self) -> Tensor:
        """(C, N): the spectral coordinates of the image that looks like `mean` from every side."""
        problem = self.problem
        return round_image(problem.projector, self.mean, problem.sigma / math.sqrt(2 * len(self.modes)))

    @cached_property
    def mean(self) -> Tensor:
        """(C, width): the mean of the projections and their mirror images."""
        mean = self.layers(slice(SURVEYED)).mean(0)
        weights = torch.full_like(mean, 1e-6)
        weights[:, self.problem.instrument.seen(self.width)] = 1
        return mean.lerp(mean.flip(-1), weights.flip(-1) / (weights + weights.flip(-1)))

    @cached_property
    def diameter(self) -> float:
        """Of the centred disk that holds the object, in pixels."""
        profile = self.mean[0].abs()
        level = EDGE_LEVEL * profile.max() + 3 * self.problem.sigma / math.sqrt(2 * len(self.modes))
        empty = int((profile < level).cumprod(0).sum())
        return self.width if 2 * empty >= self.width else min(self.width, 1.1 * (self.width - 2 * empty))

    @cached_property
    def modes(self) -> Tensor:
        """(rows, C, width): the first rows in the cosine basis."""
        return self.layers(slice(SURVEYED)) @ cosine_basis(self.width, self.problem.device)

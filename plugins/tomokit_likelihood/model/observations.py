"""The projections in use, and what can be read from them with no angles."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from tomokit import Instrument, Problem
from tomokit.numerics import cosine_basis, shift
from tomokit_likelihood.model.mixture import Blocks
from tomokit_likelihood.model.spectrum import prior_variance, round_image

SURVEYED = 20_000  # Rows enough for any statistic of the whole.
# Data beyond so many values are not kept twice, but transformed in blocks that stay in the cache.
KEPT_VALUES, BLOCK_VALUES = 2**23, 2**20
EDGE_LEVEL = 0.03  # Of the mean projection's peak: below this lies empty field.


@dataclass(frozen=True)
class Observations:
    """A problem's projections, some perhaps left out, and each perhaps moved."""

    problem: Problem

    order: Tensor
    """The rows in use, shuffled so that the first few are a fair sample."""

    centring: Tensor | None = None
    """(L,) pixels: the shifts that are undone before anything else."""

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

    def dealt_out(self, angles: Tensor) -> Tensor:
        """(rows,): such `angles` given to each of the equivalent sectors in turn, so that none is left empty."""
        if not self.is_ambiguous:
            return angles
        sector = 2 * math.pi / self.symmetry
        return angles % sector + sector * (torch.arange(len(angles), device=angles.device) % self.symmetry)

    def through(self, instrument: Instrument) -> Self:
        """The same rows, taken as measured by `instrument`."""
        return replace(self, problem=self.problem.through(instrument))

    def annealed(self, temperature: float) -> float:
        """The noise variance to assume at a `temperature`, which is a share of `spread`."""
        return max(self.problem.sigma**2, temperature * self.spread)

    def first(self, count: int) -> Self:
        return self if count >= len(self) else replace(self, order=self.order[:count])

    def alone(self) -> Self:
        """The rows in use as a problem of their own, with their shifts undone."""
        return type(self)(
            replace(self.problem, layers=self.layers()), torch.arange(len(self), device=self.order.device)
        )

    def parts(self, length: int) -> list[Self]:
        return [self] if length >= len(self) else [replace(self, order=order) for order in self.order.split(length)]

    def halves(self) -> list[Self]:
        return self.parts((len(self) + 1) // 2)

    def moved(self, shifts: Tensor | None) -> Self:
        """With `shifts` (rows in `order`,) undone as well."""
        if shifts is None:
            return self
        extra = self.scatter(shifts).nan_to_num()
        return replace(self, centring=extra if self.centring is None else self.centring + extra)

    def layers(self, rows: slice = slice(None)) -> Tensor:
        """(rows, C, width), in `order`."""
        chosen = self.order[rows]
        layers = self.problem.layers.index_select(0, chosen)
        return layers if self.centring is None else shift(layers, -self.centring[chosen, None])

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

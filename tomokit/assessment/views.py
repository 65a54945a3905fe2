"""An estimate's own projections, set beside the measured ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit.interfaces import Estimate, Instrument, Problem
from tomokit.numerics import conjugate_gradients, rebin_pmf, shift, wrap

VIEWS = 1440  # Linear interpolation between so many is good to 0.1% of a sharp image's projection.
POSTERIOR_BINS = 240
CHUNK = 4096
FITTED_VIEWS, FITTING_STEPS = 1000, 15


@dataclass(frozen=True)
class Views:
    """An image's projections (VIEWS, columns) at equal steps round the full turn."""

    table: Tensor

    @classmethod
    def of(cls, problem: Problem, image: Tensor) -> Self:
        """As the instrument would measure them."""
        angles = torch.arange(VIEWS // 2 if problem.mirrored else VIEWS, device=problem.device) * (2 * math.pi / VIEWS)
        table = problem.project(angles)(problem.representation.analyze(image))
        table = torch.cat([table, table.flip(-1)]) if problem.mirrored else table
        return cls(problem.instrument.expected(table))

    def whitened(self, instrument: Instrument) -> Self:
        """Like `centred_chunks`."""
        return type(self)(instrument.whiten(self.table))

    def at(self, angles: Tensor) -> Tensor:
        position = angles.nan_to_num() * (VIEWS / (2 * math.pi))
        below = position.floor().long()
        return torch.lerp(self.table[below % VIEWS], self.table[(below + 1) % VIEWS], (position - below)[:, None])

    @property
    def speed(self) -> Tensor:
        """(VIEWS,): ‖∂projection/∂θ‖."""
        return (self.table.roll(-1, 0) - self.table.roll(1, 0)).norm(dim=1) * (VIEWS / (4 * math.pi))


def centred_chunks(problem: Problem, estimate: Estimate) -> Iterator[tuple[Tensor, Tensor]]:
    """Some projections with the estimate's shifts undone and their noise whitened, and their angles."""
    assert estimate.angles is not None
    for first in range(0, len(estimate.angles), CHUNK):
        rows = slice(first, first + CHUNK)
        projections = problem.projections[rows]
        if estimate.shifts is not None:
            projections = shift(projections, -estimate.shifts[rows].nan_to_num())
        yield problem.instrument.whiten(problem.instrument.stabilise(projections)), estimate.angles[rows]


def residuals(problem: Problem, estimate: Estimate, views: Views) -> Tensor:
    """(L,): each projection's root-mean-square misfit; NaN for one left out."""
    # Made beforehand, since small results between the large temporaries would keep their memory from being reused.
    misfits = problem.layers.new_empty(len(problem.layers))
    for part, (rows, angles) in zip(misfits.split(CHUNK), centred_chunks(problem, estimate), strict=True):
        part.copy_((rows - views.at(angles)).square().mean(1).sqrt() + 0 * angles)
    return misfits


def least_misfit(problem: Problem, estimate: Estimate) -> float:
    """The median residual of the least-squares image at the estimate's angles, whatever made the estimate's own."""
    assert estimate.image is not None
    if any(problem.instrument.sampling.unseen):
        return math.inf
    ideal = replace(problem, instrument=Instrument())
    rows, angles = (torch.cat(parts) for parts in zip(*centred_chunks(ideal, estimate), strict=True))
    placed = angles.isfinite().nonzero()[:, 0]
    chosen = placed[:: math.ceil(len(placed) / FITTED_VIEWS)]
    rows, project = rows[chosen], problem.project(angles[chosen])
    start = problem.representation.analyze(estimate.image)
    fitted = conjugate_gradients(lambda x: project.T(project(x)), project.T(rows), start, FITTING_STEPS)
    return float((rows - project(fitted)).square().mean(1).sqrt().median())


@dataclass(frozen=True)
class Posteriors:
    """(L,) radians each: what one projection says of its own angle, given the image."""

    deviations: Tensor
    """√(π/2) × the posterior's mean distance from each angle.

    That is a normal distribution's standard deviation, but a slight chance of being half a turn out does not swamp it.
    """

    draws: Tensor
    """An angle drawn from each posterior. If the model is right, the residuals at these are noise alone.

    At the most probable angles they would not be, since those are chosen to suit the noise.
    """

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, views: Views, noise: float) -> Self:
        assert estimate.pmf is not None
        mean, bin_width, order = views.table.mean(0), 2 * math.pi / POSTERIOR_BINS, estimate.symmetry
        templates = (views.table[:: VIEWS // POSTERIOR_BINS] - mean) / noise
        bias = rebin_pmf(estimate.pmf, POSTERIOR_BINS).clamp_min(1e-9).log() - templates.square().sum(1) / 2
        centres = torch.arange(POSTERIOR_BINS, device=problem.device) * bin_width
        local, both = noise / views.speed.clamp_min(1e-12), centres.new_empty(2, len(problem.layers))
        generator = torch.Generator(problem.device).manual_seed(problem.generator.initial_seed())
        for part, (rows, angles) in zip(both.split(CHUNK, 1), centred_chunks(problem, estimate), strict=True):
            scores = torch.addmm(bias, (rows - mean) / noise, templates.T)
            posterior = (scores - scores.amax(1, keepdim=True)).clamp_min_(-40).softmax(1)
            distances = wrap(order * (centres - angles[:, None])).abs_()
            broad = math.sqrt(math.pi / 2) * (posterior * distances).sum(1) / order
            chances = torch.rand((len(rows), 1), generator=generator, device=problem.device)
            drawn = (posterior.cumsum_(1) < chances).sum(1) * bin_width
            # The bins cannot resolve a narrower peak than themselves; its curvature can.
            narrow = local[(angles.nan_to_num() * (VIEWS / (2 * math.pi))).long() % VIEWS]
            chosen = torch.where(narrow < bin_width / 2, torch.stack([narrow, angles]), torch.stack([broad, drawn]))
            part.copy_(chosen + 0 * angles)
        return cls(*both)

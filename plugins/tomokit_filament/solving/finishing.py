"""A solution at full resolution, with the last of the evidence: two halves, and other crossover distances."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit_filament.model.batches import Candidates, Fits
from tomokit_filament.model.marginal import Marginal
from tomokit_filament.model.section import Section
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.refinement import FINISHING, TEMPERATURE, Refinement
from tomokit_filament.solving.solution import Solution

STRETCHES = (0.5, 0.6, 0.7, 0.8, 0.87, 0.94, 1.0, 1.06, 1.15, 1.25, 1.45, 1.7, 2.0)  # Of the crossover distance.
PROFILING = 30  # Evaluations at each.


@dataclass(frozen=True, kw_only=True)
class Finished:
    solution: Solution
    """At the working size, at which it was judged."""

    fit: Fits
    """A batch of one, at full size."""

    angle_uncertainty: Tensor
    """(K,) radians."""

    frc: Tensor
    """(Q,): between the images of two halves of the strips, at the wavenumbers of their modes."""

    profile: Tensor
    """(2, points): crossover distances in pixels, and the best log-likelihood at each against the greatest."""

    free_crossover: float
    """In pixels: where the crossover goes if it is let, even though it was given."""

    @property
    def crossover(self) -> float:
        """In the input's pixels."""
        return math.pi * self.solution.strips.length / float(self.fit.sweeps[0])


def finish(context: Context, solution: Solution) -> Finished:
    strips, order = solution.strips, solution.order
    excess = float((solution.held_out / solution.rows.variances).median())
    coarse = Refinement(context, strips, solution.sweep, order)
    fine = Refinement(context, strips, solution.sweep, order, strips.size, excess)
    fit, _ = fine.fit(solution.fit, FINISHING)
    free = fit if context.crossover is None else coarse.fit(solution.fit, FINISHING, free=True)[0]
    frc = _ring_correlation(fine, fit)
    return Finished(
        solution=solution,
        fit=replace(fit, images=_filtered(fine.section, fit.images, frc)),
        angle_uncertainty=fine.joint.angle_uncertainty(fit),
        frc=frc,
        profile=_profile(coarse, solution, strips.length),
        free_crossover=math.pi * strips.length / float(free.sweeps[0]),
    )


def _ring_correlation(refinement: Refinement, fit: Fits) -> Tensor:
    """By the slice theorem, a ring of the image's spectrum is one mode of its projections."""
    section, half = refinement.section, refinement.folds(fit, 2)
    if len(half) < 2:
        return fit.sweeps[:0]
    halves = refinement.from_some(fit, torch.stack([half == 0, half == 1]))
    amplitudes = torch.where(section.orders > 0, 0.5, 1).sqrt()[:, None]
    harmonics = section(section.coefficients(halves.images))[1] * amplitudes
    first, second = torch.view_as_real(harmonics).transpose(1, 2).flatten(2)
    return torch.cosine_similarity(first, second, dim=1)


def _filtered(section: Section, images: Tensor, frc: Tensor) -> Tensor:
    """Each ring weighted by its expected correlation with the truth, √(2·FRC / (1 + FRC)), as is usual in cryo-EM."""
    if not len(frc):
        return images
    weights = (2 * frc.clamp_min(0) / (1 + frc.clamp_min(0))).sqrt()
    rings = (section.basis.frequencies * section.size).long().clamp_max(len(frc))
    return section(section.coefficients(images) * torch.cat([weights, weights.new_zeros(1)])[rings])[0]


def _profile(refinement: Refinement, solution: Solution, length: float) -> Tensor:
    marginal = Marginal(refinement.section, refinement.rows, TEMPERATURE, solution.order)
    sweeps = solution.sweep / solution.fit.sweeps.new_tensor(STRETCHES)
    starts = Candidates(solution.fit.images.expand(len(sweeps), -1, -1), sweeps)
    _, costs = refinement.context.step(
        "validating", Candidates, lambda: marginal.fit(starts, PROFILING, free_sweeps=False)
    )
    return torch.stack([math.pi * length / sweeps, (costs.min() - costs).float()])

"""Angles that are roughly known, as a prior: given = true + independent errors."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit import Problem
from tomokit.numerics import wrap
from tomokit_likelihood.engine.fit import Gaussian, Linearisation

FREEDOM = 4  # Of Student's t: a few of the given angles may be far out.
LEAST_SPREAD = math.radians(0.01)
ROUGH = math.radians(5)  # Their spread as a coarse fit takes it, unless it is given.
NEIGHBOURS = 12  # A bend is a mean over about so many frames, and at least 2% of them.
LEAST_MODEL_ERROR = 0.02  # No projector is exact, and beside a missing wedge that is enough to stretch all angles.


@dataclass(frozen=True)
class RecordedAngles:
    given: Tensor
    """(rows,), NaN where nothing is known."""

    spread: float | None
    """The errors' standard deviation, if the user has set it."""

    @classmethod
    def of(cls, problem: Problem, rows: Tensor | slice = slice(None)) -> Self | None:
        return None if problem.rough_angles is None else cls(problem.rough_angles[rows], problem.angle_spread)

    def log_prior(self, grid: Tensor) -> Tensor:
        """(rows, bins), over an even `grid` of angles."""
        variance = (self.spread or ROUGH) ** 2 + (math.pi / len(grid)) ** 2
        gaps = wrap(grid - self.given[:, None]).nan_to_num()
        return ((gaps.square() / (FREEDOM * variance)).log1p() * (-(FREEDOM + 1) / 2)).log_softmax(1)

    def imposed(self, linear: Linearisation) -> Linearisation:
        """With this prior on the angles, and with their bend held as firmly as the model is wrong.

        A model's errors change smoothly with the view, and so bend the angles, where the given ones' errors average out.
        """
        (estimates, errors), angles = linear.own_posteriors()["angles"], linear.unknowns.own["angles"]
        gaps, speeds = wrap(estimates - self.given), linear.by_own["angles"].square().mean(0)
        spread = max(self.spread or self._spread(gaps - self._bend(gaps), errors), LEAST_SPREAD)
        # The variance of Student's t as a Gaussian that is widened for a gap which the data are sure of.
        variances = (FREEDOM * spread**2 + (gaps.square() - FREEDOM * errors.square()).clamp_min(spread**2)) / (
            FREEDOM + 1
        )
        precisions = (1 / variances).nan_to_num(math.pi**-2)
        firmness = ((linear.model_error * speeds).sum() / speeds.sum()).clamp_min(LEAST_MODEL_ERROR) / errors.square()
        pulls = precisions * wrap(self.given - angles).nan_to_num() - firmness * self._bend(wrap(angles - self.given))
        prior = Gaussian(angles + pulls / (precisions + firmness), (precisions + firmness).rsqrt())
        return replace(linear, priors=linear.priors | {"angles": prior})

    def _spread(self, gaps: Tensor, errors: Tensor) -> float:
        """What the `gaps` have beyond the `errors` of the data's own estimates. Each counts by how well it is known."""
        squares = gaps.square().minimum(25 * gaps.square().nanmedian())
        weights = (errors.square() + squares.nanmedian()).pow(-2) * gaps.isfinite()
        return max(float((weights * (squares - errors.square())).nansum() / weights.sum()), 0.0) ** 0.5

    def _bend(self, gaps: Tensor) -> Tensor:
        """(rows,): the mean of the `gaps` among each frame's neighbours in angle, less what chance gives it."""
        known, order = gaps.isfinite(), self.given.nan_to_num(math.inf).argsort()
        if not known.any():
            return torch.zeros_like(gaps)
        order, limit = order[: int(known.sum())], 5 * gaps.abs().nanmedian()
        count, bend = min(len(order), max(NEIGHBOURS, len(order) // 50)), torch.zeros_like(gaps)
        means = gaps[order].clamp(-limit, limit).unfold(0, count, 1).mean(1)
        means = means[(torch.arange(len(order), device=gaps.device) - count // 2).clamp(0, len(means) - 1)]
        chance = (gaps[order].clamp(-limit, limit) - means).square().mean() / count
        return bend.index_copy(0, order, means * (1 - (chance / (means.square().mean() + 1e-30)).sqrt()).clamp_min(0))

"""Angles that are roughly known, as a prior."""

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
WEDGE = math.radians(15)
CHANCE = 1.0
STRETCHES = 4  # Polynomials in the angle, up to the cubic.


@dataclass(frozen=True)
class RecordedAngles:
    """given = true + independent errors. Smooth errors could be told only from a whole half turn."""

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
        """With this prior on the angles."""
        estimates, errors = map(torch.as_tensor, linear.own_posteriors()["angles"])
        return replace(linear, priors=linear.priors | {"angles": Gaussian(*self.prior(estimates, errors))})

    def prior(self, estimates: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and deviation of each angle's Gaussian prior, for the data's `estimates` and their `errors`."""
        gaps = wrap(estimates - self.given)
        spread = self.deviation(estimates, errors)
        widened = (FREEDOM * spread**2 + (gaps.square() - FREEDOM * errors.square()).clamp_min(spread**2)) / (
            FREEDOM + 1
        )
        return estimates - gaps.nan_to_num(), widened.sqrt().nan_to_num(math.pi)

    def deviation(self, estimates: Tensor, errors: Tensor) -> float:
        """The given angles' standard deviation: what the gaps have beyond the `errors` of the `estimates`."""
        if self.spread is not None:
            return max(self.spread, LEAST_SPREAD)
        gaps = wrap(self.anchored(estimates) - self.given)
        # Each gap counts by how well its own angle is known.
        total = gaps.square().minimum(25 * gaps.square().nanmedian())
        weights = (errors.square() + total.nanmedian()).pow(-2) * gaps.isfinite()
        variance = float((weights * (total - errors.square())).nansum() / weights.sum())
        return max(variance, LEAST_SPREAD**2) ** 0.5

    def anchored(self, angles: Tensor) -> Tensor:
        """Turned to the given angles' zero and, if there is a missing wedge, to their scale.

        A wedge lets the likelihood stretch all angles together at almost no cost, so any fault of the model does.
        """
        gaps, known = wrap(angles - self.given), self.given.isfinite()
        turn = torch.atan2(gaps[known].sin().sum(), gaps[known].cos().sum())
        turn = turn + wrap(gaps - turn)[known].median()
        gaps = wrap(gaps - turn)
        usual = known & (gaps.abs() <= 5 * gaps[known].abs().median())
        design = self._stretches(angles)
        fitted = torch.linalg.solve(design[usual].T @ design[usual], design[usual].T @ gaps[usual])
        # A stretch as large as the given angles' own errors would have by chance is left alone.
        level, stretch = (design @ fitted)[usual].mean(), design @ fitted
        chance = CHANCE * (len(fitted) - 1) * (gaps - stretch)[usual].var().nan_to_num()
        share = 1 - (chance / (stretch - level)[usual].square().sum().clamp_min(1e-30)).sqrt().clamp_max(1)
        return angles - turn - level - share * (stretch - level)

    def _stretches(self, angles: Tensor) -> Tensor:
        given = torch.where(self.given.isfinite(), self.given, angles)
        directions = (given % math.pi).sort().values
        gaps = directions.diff(append=directions[:1] + math.pi)
        if gaps.max() < max(WEDGE, 6 * math.pi / len(gaps)) or len(gaps) < 4 * STRETCHES:
            return angles.new_ones(len(angles), 1)
        places = (given - directions[gaps.argmax()] - gaps.max() / 2) % math.pi
        return torch.linalg.vander((places - places.mean()) / places.std().clamp_min(1e-6), N=STRETCHES)

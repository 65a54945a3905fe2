"""Angles that are roughly known, as a prior: given = true + independent errors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from tomokit import Problem
from tomokit.numerics import wrap
from tomokit_likelihood.engine.fit import Gaussian, Linearisation

FREEDOM = 4  # Of Student's t: a few of the given angles may be far out.
LEAST_SPREAD, HELD = math.radians(0.01), 1e-5  # Angles that are said to be better than the first are not moved.
ROUGH = math.radians(5)  # Their spread as a coarse fit takes it, unless it is given.
MOST_TERMS, FRAMES_FOR_A_TERM = 12, 12  # Of the polynomial that a bend is.
WEDGE = math.radians(15)  # Beside so wide a gap, the least fault of a model stretches all angles.
LEAST_MODEL_ERROR = 0.02  # No projector is exact.


@dataclass(frozen=True)
class RecordedAngles:
    given: Tensor
    """(rows,), NaN where nothing is known."""

    spread: float | None
    """The errors' standard deviation, if the user has set it."""

    @classmethod
    def of(cls, problem: Problem, rows: Tensor | slice = slice(None)) -> Self | None:
        given = None if problem.rough_angles is None else problem.rough_angles[rows]
        return None if given is None or not given.isfinite().any() else cls(given, problem.angle_spread)

    @property
    def are_held(self) -> bool:
        return self.spread is not None and self.spread < LEAST_SPREAD

    def log_prior(self, grid: Tensor) -> Tensor:
        """(rows, bins), over an even `grid` of angles."""
        variance = (self.spread or ROUGH) ** 2 + (math.pi / len(grid)) ** 2
        gaps = wrap(grid - self.given[:, None]).nan_to_num()
        return ((gaps.square() / (FREEDOM * variance)).log1p() * (-(FREEDOM + 1) / 2)).log_softmax(1)

    def imposed(self, linear: Linearisation) -> Linearisation:
        """With this prior on the angles, and with their bend held as firmly as the model is wrong.

        A model's errors change smoothly with the view, and so bend the angles. The given ones' errors average out.
        """
        angles = linear.unknowns.own["angles"]
        if self.are_held:
            held = Gaussian(
                angles + wrap(self.given - angles).nan_to_num(), (HELD + 0 * self.given).nan_to_num(math.pi)
            )
            return replace(linear, priors=linear.priors | {"angles": held})
        estimates, errors = linear.own_posteriors()["angles"]
        gaps, speeds = wrap(estimates - self.given), linear.by_own["angles"].square().mean(0)
        spread = max(self.spread or self._spread(gaps - self._bend(gaps), errors), LEAST_SPREAD)
        # The variance of Student's t as a Gaussian that is widened for a gap which the data are sure of.
        variances = (FREEDOM * spread**2 + (gaps.square() - FREEDOM * errors.square()).clamp_min(spread**2)) / (
            FREEDOM + 1
        )
        precisions = (1 / variances).nan_to_num(math.pi**-2)
        least = 1.0 if self._arc.max() < math.pi - WEDGE else LEAST_MODEL_ERROR
        firmness = ((linear.model_error * speeds).sum() / speeds.sum()).clamp_min(least) / errors.square()
        pulls = precisions * wrap(self.given - angles).nan_to_num() - firmness * self._bend(wrap(angles - self.given))
        prior = Gaussian(angles + pulls / (precisions + firmness), (precisions + firmness).rsqrt())
        return replace(linear, priors=linear.priors | {"angles": prior})

    def _spread(self, gaps: Tensor, errors: Tensor) -> float:
        """What the `gaps` have beyond the `errors` of the data's own estimates. Each counts by how well it is known."""
        squares = gaps.square().minimum(25 * gaps.square().nanmedian())
        weights = (errors.square() + squares.nanmedian()).pow(-2) * gaps.isfinite()
        return max(float((weights * (squares - errors.square())).nansum() / weights.sum()), 0.0) ** 0.5

    def _bend(self, gaps: Tensor) -> Tensor:
        """(rows,): the smooth part of the `gaps`, less what chance gives it."""
        known, basis = self.given.isfinite(), self._polynomials
        limit = 5 * (gaps - gaps.nanmedian()).abs().nanmedian()
        gaps = (gaps - gaps.nanmedian()).clamp(-2 * limit, 2 * limit)[known] + gaps.nanmedian()
        bend = basis @ (basis.T @ gaps)
        chance = (gaps - bend).square().mean() * basis.shape[1]
        share = (1 - (chance / (bend.square().sum() + 1e-30)).sqrt()).clamp_min(0)
        return torch.zeros_like(self.given).masked_scatter(known, share * bend)

    @cached_property
    def _arc(self) -> Tensor:
        """The angles that are known, counted from the end of their widest gap."""
        given = self.given[self.given.isfinite()] % math.tau
        ranked = given.sort().values
        return (given - ranked[ranked.diff(prepend=ranked[-1:] - math.tau).argmax()]) % math.tau

    @cached_property
    def _polynomials(self) -> Tensor:
        """(known rows, any), orthonormal."""
        degrees = torch.arange(min(MOST_TERMS, 1 + len(self._arc) // FRAMES_FOR_A_TERM), device=self.given.device)
        places = (2 * self._arc / self._arc.max().clamp_min(1e-6) - 1).clamp(-1, 1)
        return torch.linalg.qr((places.acos()[:, None] * degrees).cos()).Q

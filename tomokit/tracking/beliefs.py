"""What is known of the angles beside the frames' content: their order in time, and any that were recorded.

Each belief says that some linear function of the angles is Gaussian, with a covariance that is a sum of known shapes.
The weights of the shapes are learned from the fit, so a belief that the frames contradict loosens until it is idle.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

EXACT = 1e-5**2  # Radians squared.
WILD = 16.0  # A term that is off by the root of this many deviations gets a variance of its own.
LONG = 6  # A step of so many ticks may be one more or less.
BEND = math.radians(30)  # The span over which the smooth errors of recorded angles are alike.


@dataclass(frozen=True)
class Belief:
    """terms(angles) − target ~ N(0, fixed + Σ weight · shape + diag(wild))."""

    of_steps: bool
    """Whether the terms are the steps from each frame to the next, or the angles themselves."""

    target: Tensor
    fixed: Tensor
    shapes: Tensor
    weights: Tensor
    wild: Tensor

    @classmethod
    def smooth(cls, angles: Tensor, ticks: Tensor | None = None) -> Self:
        """A speed that drifts, steps that are uneven, and a jitter about that path. Step i lasts `ticks[i]`."""
        steps = angles.diff()
        ticks = torch.ones_like(steps) if ticks is None else ticks
        times, both = (ticks.cumsum(0) - ticks / 2) / ticks.sum(), ticks[:, None] * ticks
        eye, size = torch.eye(len(steps), device=steps.device, dtype=steps.dtype), float(steps.square().mean())
        jitter = 2 * eye - torch.diag(eye.diagonal()[1:], 1) - torch.diag(eye.diagonal()[1:], -1)
        shapes = torch.stack([both * torch.minimum(times[:, None], times), eye, jitter])
        weights = size * steps.new_tensor([0.1, 0.3, 0.01]) + EXACT
        miscounted = (ticks >= LONG) * (steps / ticks.clamp_min(1)).square() / 2
        return cls(True, 0 * steps, 0.1 * both + torch.diag(EXACT + miscounted), shapes, weights, 0 * steps)

    @classmethod
    def near(cls, given: Tensor, spread: float | None = None, places: Tensor | None = None) -> Self:
        """Errors that are independent, of a `spread` that may be known, and smooth ones along `places` (L,) radians."""
        known, eye = given.isfinite(), torch.eye(len(given), device=given.device, dtype=given.dtype)
        centred = 0 * eye[0] if places is None else places - places.mean()
        bends = (-(((centred[:, None] - centred) / BEND) ** 2) / 2).exp() + centred[:, None] * centred
        fixed = torch.diag(torch.where(known, EXACT + (spread or 0) ** 2, math.tau**2).double())
        weights = given.new_tensor([places is not None, 4 * (spread is None)]) * math.radians(1) ** 2
        return cls(False, given.nan_to_num(), fixed, torch.stack([bends, eye]), weights, 0 * eye[0])

    def simplest(self) -> Self:
        """With only the last shape, which is each frame's own error."""
        kept = torch.arange(len(self.weights), device=self.weights.device) == len(self.weights) - 1
        return replace(self, weights=self.weights * kept)

    def terms(self, angles: Tensor, dim: int = 0) -> Tensor:
        return angles.diff(dim=dim) if self.of_steps else angles

    def _spread(self, terms: Tensor, dim: int = 0) -> Tensor:
        """The adjoint of `terms`."""
        if not self.of_steps:
            return terms
        ends = torch.zeros_like(terms.narrow(dim, 0, 1))
        return -terms.diff(dim=dim, prepend=ends, append=ends)

    @cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.cholesky(self.fixed + torch.tensordot(self.weights, self.shapes, 1) + torch.diag(self.wild))

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self._factor)

    @cached_property
    def precision(self) -> Tensor:
        """(L, L), on the angles."""
        return self._spread(self._spread(self._inverse), 1)

    def gradient(self, angles: Tensor) -> Tensor:
        return self._spread(self._inverse @ (self.terms(angles) - self.target))

    def cost(self, angles: Tensor) -> float:
        """The negative logarithm of the density."""
        gaps = self.terms(angles) - self.target
        volume = (math.tau**0.5 * self._factor.diagonal()).log().sum()
        return float(gaps @ self._inverse @ gaps / 2 + volume + math.log(len(gaps)) * (self.wild > 0).sum())

    def learned(self, angles: Tensor, covariance: Tensor) -> Self:
        """One step of MacKay's updates, from the posterior of the angles."""
        pulls = self._inverse @ (self.terms(angles) - self.target)
        expected = self._inverse - self._inverse @ self.terms(self.terms(covariance), 1) @ self._inverse
        ratios = (self.shapes @ pulls) @ pulls / (self.shapes.flatten(1) @ expected.flatten()).clamp_min(1e-30)
        # What each term would miss by if it were left out, and the variance of that.
        sharpness = expected.diagonal().clamp_min(1e-30)
        misses, variances = pulls / sharpness, (1 / sharpness - self.wild).clamp_min(0)
        # One wild step makes its neighbours look wild too.
        scores = misses.square() / variances.clamp_min(1e-30) * (self.wild == 0)
        eligible = (self.wild > 0) | (scores >= max_pool1d(scores[None], 7, 1, 3)[0])
        wild = (misses.square() - WILD * variances).clamp(0, math.tau**2) * eligible
        return replace(self, weights=(self.weights * ratios.clamp(0.1, 10)).clamp_max(100), wild=wild)

"""Comparing projections with an image's templates: how well they fit, and at which angles."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tomokit import Problem
from tomokit.numerics import rebin_pmf
from tomokit_gan.features import hartley_matrix
from tomokit_gan.readout import Templates, band_of
from tomokit_gan.stages import Stage

OVERSAMPLING = 3  # Enough for a parabola to find the best angle between bins.
LEAST_VARIANCE = 1e-6  # Of the templates' own variance: it stands in for the noise of clean data.
CHUNK_ENTRIES = 200_000
LEAST_LOGIT = -60.0  # Far smaller weights would be denormal numbers, which are very slow.


class Matcher:
    """Posteriors over angles, in one stage's band. It scores images and never alters them.

    Methods take one start's `coefficients` (N,), its `pmf` over the full turn, and whitened `projections`.
    """

    def __init__(self, problem: Problem, stage: Stage) -> None:
        self.bins, self._sigma = OVERSAMPLING * stage.bins, problem.sigma
        seen = problem.representation.size - sum(problem.instrument.sampling.unseen)
        self._hartley = hartley_matrix(seen, stage.cycles, problem.device)
        self._band = band_of(problem, stage.cycles)
        self._templates = Templates(problem, self._band, self.bins, self._hartley)
        self.noise = problem.sigma**2 * self._hartley.shape[1]
        """The part of a misfit that noise explains."""

    def misfit(self, coefficients: Tensor, pmf: Tensor, projections: Tensor) -> Tensor:
        """The mean soft least squared distance to a template: −2σ²·log likelihood, up to a constant."""
        total = projections.new_zeros(())
        for logits, peak, variance in self._logits(coefficients, pmf, projections):
            rise = _vertex(logits)[1]
            total -= 2 * variance * (peak + rise + logits.clamp_min_(LEAST_LOGIT).exp_().sum(1).log()).sum()
        return total / len(projections)

    def counts(self, coefficients: Tensor, pmf: Tensor, projections: Tensor) -> Tensor:
        """(bins,): posterior weights, summed over projections."""
        chunks = self._logits(coefficients, pmf, projections)
        return torch.stack([logits.clamp_min_(LEAST_LOGIT).softmax(1).sum(0) for logits, _, _ in chunks]).sum(0)

    def angles(self, coefficients: Tensor, pmf: Tensor, projections: Tensor) -> Tensor:
        """(L,): the most probable angles, off the grid."""
        places = torch.cat([_vertex(logits)[0] for logits, _, _ in self._logits(coefficients, pmf, projections)])
        return places * (2 * math.pi / self.bins) % (2 * math.pi)

    def _logits(self, coefficients: Tensor, pmf: Tensor, projections: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """For each chunk of projections: log joint probabilities less each row's peak, that peak, and σ²."""
        templates = self._templates(self._band.spectrum(coefficients[None]))[0][0]
        centre = templates.mean(0)  # Without centring, float32 cancels.
        templates = templates - centre
        norms = templates.square().sum(1)
        variance = self._sigma**2 + LEAST_VARIANCE * (norms.mean() + 1)
        steps = rebin_pmf(pmf, self.bins)
        ramps = (steps.roll(1) + steps + steps.roll(-1)) / 3  # Noisy angles would gather at the edge of each step.
        scaled, bias = templates.T / variance, ramps.clamp_min(1e-20).log() - norms / (2 * variance)
        for chunk in projections.split(max(1, CHUNK_ENTRIES // self.bins)):
            centred = chunk @ self._hartley - centre
            logits = torch.addmm(bias, centred, scaled)
            peak = logits.amax(1)
            yield logits.sub_(peak[:, None]), peak - centred.square().sum(1) / (2 * variance), variance


def _vertex(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The place and height of the parabola through each circular row's peak, which is 0, and its neighbours."""
    best = logits.argmax(1, keepdim=True)
    before, after = (logits.gather(1, (best + side) % logits.shape[1])[:, 0] for side in (-1, 1))
    offset = (before - after) / (2 * (before + after)).clamp_max(-1e-12)
    return best[:, 0] + offset, (after - before) * offset / 4

"""The likelihood with every projection's angle summed over a grid, for one object or for several."""

import math

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit.numerics import wrap
from tomokit_likelihood.engine.lbfgs import minimise
from tomokit_likelihood.engine.mixture import Expectation
from tomokit_likelihood.models.candidates import Candidates, Distribution
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.templates import Penalty, Templates

TOLERANCE = 0.5  # Nats: as much as one parameter gains from noise.


class Marginal:
    """The posterior of image and angle distribution, for some rows in one band."""

    members = 1
    """How many consecutive candidates make one answer."""

    def __init__(self, data: Observations, model: Templates, angle_model: AngleModel, sided: bool = True) -> None:
        self.model, self.count = model, len(data)
        self.mixture = model.mixture(data)
        self.distribution = Distribution(angle_model, model, sided, len(data))

    def fit(self, candidates: Candidates, evaluations: int, prior: Penalty | None = None) -> tuple[Candidates, Tensor]:
        """The improved candidates and their costs (S,), by L-BFGS on images and distributions together."""
        model, distribution = self.model, self.distribution
        penalty = prior or model.prior
        coordinates, parameters = model.band.coordinates(candidates.spectra), distribution.parameters(candidates)
        counts = self._rows_of_each()
        curvatures = (
            torch.cat([penalty.curvature(count).flatten(1) for count in counts]),
            distribution.curvature(parameters, parameters.new_tensor(counts)[:, None]),
        )
        scale = torch.cat([curvature.expand(len(candidates), -1) for curvature in curvatures], dim=1).rsqrt()

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            images, distributions = (point.view_as(scale) * scale).split(
                [model.prior.centre.numel(), parameters.shape[1]], dim=1
            )
            return images.view(-1, *model.prior.centre.shape), distributions

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            images, distributions = unpack(point)
            templates, log_pmf = model(images), distribution.log_pmf(distributions)
            priors = (penalty(images) + distribution.penalty(distributions)).view(-1, self.members).sum(1)
            with torch.no_grad():
                costs, sums, counts, weights = self._expect(templates, log_pmf)
                pull = counts[..., None] * templates - sums
            # Fisher's identity: the likelihood's gradient is that of the complete data's, under the posterior.
            surrogate = (templates * pull).sum() - (weights * log_pmf).sum() + priors.sum()
            return costs.sum(1, dtype=torch.float64) + priors.detach(), torch.autograd.grad(surrogate, point)[0]

        start = torch.cat([coordinates.flatten(1), parameters], dim=1) / scale
        point, costs = minimise(objective, start.view(len(start) // self.members, -1), evaluations, TOLERANCE)
        coordinates, parameters = unpack(point)
        return distribution.candidates(model.band.spectra(coordinates), parameters), costs

    def expect(self, candidates: Candidates) -> Expectation:
        return self._expect(*self._arguments(candidates))

    def counts(self, candidates: Candidates) -> Tensor:
        """(bins,): the rows' posterior weights over the whole turn, under the first of `candidates`."""
        return self.expect(candidates[:1]).weights.reshape(self.model.turn.bins, -1).sum(1)

    def angles(self, candidates: Candidates) -> Tensor:
        """(S, rows): each row's `local_mean`."""
        posteriors, turn = self.mixture.posteriors(*self._arguments(candidates)), self.model.turn
        means = [local_mean(each.unflatten(2, (turn.bins, -1)).sum(3), self.model)[0] for each in posteriors]
        return torch.cat(means, dim=1)

    def _expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        return self.mixture.expect(templates, log_pmf)

    def _rows_of_each(self) -> list[float]:
        """How many rows each candidate explains, or one number for all."""
        return [self.count]

    def _arguments(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        templates = self.model(self.model.band.coordinates(candidates.spectra))
        return templates, self.distribution.log_pmf(self.distribution.parameters(candidates))


class JointClasses(Marginal):
    """Every K consecutive candidates make one answer. A row's class is summed over, like its angle."""

    shares: Tensor
    """(S, K): each class's share of the rows. A fit holds them."""

    def refit(self, candidates: Candidates, shares: Tensor, evaluations: int) -> tuple[Candidates, Tensor, Tensor]:
        """The improved candidates (S·K), the shares that go with them, and each answer's cost (S,)."""
        self.shares, self.members = shares, shares.shape[1]
        candidates, costs = self.fit(candidates, evaluations)
        counts = self.expect(candidates).weights.sum(1).view_as(shares) + 1
        return candidates, counts / counts.sum(1, keepdim=True), costs

    def scores(self, candidates: Candidates, shares: Tensor) -> Tensor:
        """(S, K, rows): the logarithm of each row's joint probability with each class."""
        return shares.log()[..., None] - self.mixture.expect(*self._arguments(candidates)).costs.unflatten(
            0, shares.shape
        )

    def _expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        (answers, members), views = self.shares.shape, templates.shape[1]
        # A folded mixture takes the poses of all the templates first, and then those of all their mirror images.
        log_pmf = log_pmf.view(answers, members, -1, views) + self.shares.log()[..., None, None]
        costs, sums, counts, weights = self.mixture.expect(
            templates.reshape(answers, members * views, -1), log_pmf.transpose(1, 2).flatten(1)
        )
        weights = weights.reshape(answers, -1, members, views).transpose(1, 2).reshape(len(templates), -1)
        return Expectation(costs, sums.reshape_as(templates), counts.reshape(-1, views), weights)

    def _rows_of_each(self) -> list[float]:
        return (self.count * self.shares).flatten().tolist()


def local_mean(posteriors: Tensor, model: Templates) -> tuple[Tensor, Tensor, Tensor]:
    """The mean angle (...) within the quarter turn about each peak of `posteriors` (..., bins).

    The other two values are the bins (..., any) that it is taken over, and their weights.
    """
    bins, peaks = model.turn.bins, posteriors.argmax(-1, keepdim=True)
    steps = bins // max(8, 2 * (model.problem.symmetry or 1))
    near = peaks + torch.arange(-steps, steps + 1, device=peaks.device)
    weights = posteriors.gather(-1, near % bins)
    weights = weights / weights.sum(-1, keepdim=True)
    return wrap((weights * near).sum(-1) * (math.tau / bins)), near % bins, weights

"""Where each row lies, given an image: summed over a grid of angles, and integrated over all that is continuous.

About each bin the template is linear in the angle and in the row's motions. Their Gaussian priors count as further
measured values, so the integral is a projection. The grid's steps then do not show, even on clean data.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit import AngleModel
from tomokit.numerics import wrap
from tomokit_likelihood.engine.fit import Gaussian
from tomokit_likelihood.models.candidates import Candidates, Distribution
from tomokit_likelihood.models.marginal import local_mean
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.templates import Templates
from tomokit_likelihood.motions.recorded import RecordedAngles

SCORES_AT_ONCE = 2**17
FALSE_DISCOVERIES = 0.002
TOLERANCE = 16  # Real misfits have long tails: a row may be this many times as far off as the median, in variance.
LEAST_MISFIT = 3e-4  # Of the data's spread, in each mode: never enough to reject a row.
MOST_LEFT_OUT = 0.3


class Grid:
    """One image's templates (bins, D + K) and their tangents in K coordinates, the angle first."""

    def __init__(self, data: Observations, model: Templates, candidates: Candidates, angle_model: AngleModel) -> None:
        self.model, self.coordinates = model, model.band.coordinates(candidates.spectra[:1])
        self.table, self.tangents = model.table(self.coordinates), model.tangents(self.coordinates, data.motions)
        distribution = Distribution(angle_model, model, sided=True)
        self.log_pmf = distribution.log_pmf(distribution.parameters(candidates[:1]))[0]
        # Gaussians of half a bin's width add up to an even density, within 2%.
        self.spreads = self.table.new_tensor([math.pi / len(self.table), *(m.spread for m in data.motions.values())])
        priors = torch.diag(1 / self.spreads).expand(len(self.table), -1, -1)
        slopes = torch.cat([torch.stack(list(self.tangents.values()), dim=2), priors], dim=1).double()
        self._directions, factor = torch.linalg.qr(slopes)
        self.inverse = torch.linalg.inv(factor)
        self._volumes = (factor.diagonal(dim1=1, dim2=2).abs() * self.spreads).log().sum(1)
        self._centres = pad(self.table, (0, len(self.spreads))).double()

    def steps(self, residuals: Tensor) -> Tensor:
        """(K, bins): the steps that best explain each bin's `residuals` (bins, D + K)."""
        return (self.inverse @ self._directions.mT @ residuals.double()[..., None])[..., 0].T.float()

    def scan(self, data: Observations) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For some rows at a time: those (rows, D + K), their squared misfits and log-probabilities (rows, bins),
        and the best steps (K, rows, bins) from each bin."""
        centres, directions = self._centres, self._directions.permute(2, 1, 0).contiguous()
        along, squares = torch.einsum("kdv,vd->kv", directions, centres)[:, None], centres.square().sum(1)
        inverse = self.inverse.permute(1, 2, 0)[:, :, None]
        for part in data.parts(max(64, SCORES_AT_ONCE // len(centres))):
            own = torch.stack([self.table.new_zeros(len(part)), *part.own().values()], dim=1)
            rows = torch.cat([self.model.whitening(part.layers()), -own / self.spreads], dim=1).double()
            amounts = (rows @ directions).sub_(along)
            misfits = torch.addmm(squares, rows, centres.T, alpha=-2).add_(rows.square().sum(1, keepdim=True))
            misfits = misfits.sub_(amounts.square().sum(0)).clamp_min_(0)
            recorded = RecordedAngles.of(part.problem, part.order)
            log_prior = self.log_pmf if recorded is None else recorded.log_prior(self.model.turn.grid)
            yield rows, misfits, (log_prior - self._volumes).sub(misfits, alpha=0.5), (inverse * amounts).sum(1)


@dataclass(frozen=True)
class Posterior:
    """For the rows in use."""

    data: Observations
    grid: Grid

    costs: Tensor
    """(rows,): the negative log-likelihoods."""

    angles: Tensor

    own: dict[str, Gaussian]
    """Of each motion."""

    variances: Tensor
    """(rows,): what each row's best pose leaves in one mode, in the data's units."""

    sums: Tensor
    counts: Tensor
    """(bins, D + K) and (bins,): the rows summed by their weights, which are less for one that fits nowhere."""

    @classmethod
    def of(cls, data: Observations, grid: Grid) -> Self:
        model, (bins, size), parts = grid.model, grid.table.shape, []
        sums, covariances = grid.table.new_zeros(bins, size + len(grid.spreads) + 1), grid.inverse.square().sum(2).T
        for rows, misfits, scores, steps in grid.scan(data):
            peaks, best = scores.max(1, keepdim=True)
            weights = (scores - peaks).clamp_min_(-40).float().exp_()
            totals, misfit = weights.sum(1, keepdim=True), misfits.gather(1, best)
            sums.addmm_(weights.T, (pad(rows, (0, 1), value=1) * (2 * size / misfit).clamp_max(1) / totals).float())
            angles, near, shares = local_mean(weights, model)
            steps = steps.gather(2, near.expand(len(steps), -1, -1))
            means = (steps * shares).sum(2)
            variances = (((steps - means[..., None]).square() + covariances[:, near]) * shares).sum(2)
            parts.append(torch.cat([-(peaks + totals.log()).T, misfit.T, angles[None], means, variances]).float())
        (costs, misfits, angles), means, variances = torch.cat(parts, dim=1).split([3, *[len(grid.spreads)] * 2])
        own = {
            name: Gaussian(values + means[k], variances[k].sqrt())
            for k, (name, values) in enumerate(data.own().items(), 1)
        }
        variances = misfits * (model.whitening.variance.mean() / _freedom(model))
        return cls(data, grid, costs, wrap(angles + means[0]), own, variances, sums[:, :-1], sums[:, -1])

    @property
    def freedom(self) -> int:
        """The modes that each variance is the mean of."""
        return _freedom(self.grid.model)

    @property
    def typical(self) -> float:
        return float(self.variances.median())

    @property
    def mean_cost(self) -> float:
        """Of a row that is no stray. Unlike `costs`, it can be compared between assumed levels of noise."""
        level = self.freedom / 2 * self.grid.model.whitening.variance.mean().log()
        return float(self.costs.clamp_max(self.costs.median() + self.freedom).mean() + level)

    @property
    def angle_error(self) -> float:
        """What noise alone puts in a typical angle, in radians."""
        grid = self.grid
        bins = (self.angles * (len(grid.table) / math.tau)).round().long() % len(grid.table)
        speed = grid.tangents["angles"].norm(dim=1)[bins].median() * grid.model.whitening.variance.mean().sqrt()
        return self.data.problem.sigma / (float(speed) + 1e-9)

    def moved(self) -> Observations:
        """With each row's most probable motions."""
        return self.data.at({name: own.centre for name, own in self.own.items()})

    def statistics(self) -> tuple[Tensor, Tensor]:
        """Sums (V, D) and counts (V,) for the model's templates, with each row moved to where its template is."""
        grid, size = self.grid, self.grid.table.shape[1]
        steps = grid.steps(self.sums - self.counts[:, None] * pad(grid.table, (0, len(grid.spreads))))
        moves = sum(step[:, None] * tangent for step, tangent in zip(steps, grid.tangents.values(), strict=True))
        return grid.model.turn.fold(self.sums[:, :size] - moves, self.counts)

    def inliers(self) -> Observations:
        """Without the rows that neither noise nor the model's own faults explain."""
        fitting = are_inliers(self.variances, self.freedom, self.data.problem.sigma**2, LEAST_MISFIT * self.data.spread)
        return self.data if fitting.all() else replace(self.data, order=self.data.order[fitting])


def are_inliers(variances: Tensor, freedom: int, noise: float, least: float) -> Tensor:
    """(L,) booleans, by Benjamini and Hochberg's rule. Each variance is the mean of so many squares."""
    typical, count = float(variances.median()), len(variances)
    allowed = max(least, max(noise, typical) + TOLERANCE * max(0, typical - 1.1 * noise))
    worst, ranking = variances.double().sort(descending=True)
    half = worst.new_tensor(freedom / 2)
    chances, ranks = torch.special.gammaincc(half, half * worst / allowed), 1 + torch.arange(count, device=half.device)
    rejected = min(int((ranks * (chances < FALSE_DISCOVERIES * ranks / count)).max()), int(MOST_LEFT_OUT * count))
    return ranking.argsort() >= rejected


def _freedom(model: Templates) -> int:
    return max(1, model.band.modes * model.whitening.layers - 1)

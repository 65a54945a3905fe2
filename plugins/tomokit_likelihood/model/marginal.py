"""The likelihood with every projection's angle summed over a grid."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit.numerics import wrap
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.distribution import Distribution
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.mixture import Expectation
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import GaussianPrior, Prior


@dataclass(frozen=True)
class Poses:
    """Where each of S models places each row in use."""

    angles: Tensor
    """(S, rows) radians."""

    shifts: Tensor | None = None
    """(S, rows) pixels, beyond the centring that the observations already have."""


class Marginal:
    """The posterior of image and angle distribution, for some rows in one band."""

    def __init__(self, data: Observations, band: Band, angle_model: AngleModel, sided: bool = True) -> None:
        self.band, self.count = band, len(data)
        self.mixture = data.mixture(band.whiten)
        self.distribution = Distribution(angle_model, band, sided)

    def fit(self, models: Models, evaluations: int, prior: Prior | None = None) -> tuple[Models, Tensor]:
        """The improved models and their costs (S,), by L-BFGS on images and distributions together."""
        band, distribution = self.band, self.distribution
        penalty = prior or GaussianPrior(band)
        coordinates, parameters = models.spectra[..., band.chosen], distribution.parameters(models)
        curvatures = penalty.curvature(self.count).flatten(1), distribution.curvature(parameters, self.count)
        scale = torch.cat([curvature.expand(len(models), -1) for curvature in curvatures], dim=1).rsqrt()

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            images, distributions = (point * scale).split([band.prior.numel(), parameters.shape[1]], dim=1)
            return images.view(-1, *band.prior.shape), distributions

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            images, distributions = unpack(point)
            templates, log_pmf = band.templates(images), distribution.log_pmf(distributions)
            priors = penalty(images) + distribution.penalty(distributions)
            with torch.no_grad():
                costs, sums, counts = self.mixture.expect(templates, log_pmf)
                pull = counts.sum(1)[..., None] * templates - sums
            # Fisher's identity: the likelihood's gradient is that of the complete data's, under the posterior.
            surrogate = (templates * pull).sum() - (counts * log_pmf).sum() + priors.sum()
            return costs.sum(1, dtype=torch.float64) + priors.detach(), torch.autograd.grad(surrogate, point)[0]

        point, costs = minimise(objective, torch.cat([coordinates.flatten(1), parameters], dim=1) / scale, evaluations)
        coordinates, parameters = unpack(point)
        return distribution.models(band.spectra(coordinates), parameters), costs

    def expect(self, models: Models) -> Expectation:
        return self.mixture.expect(*self._arguments(models))

    def counts(self, models: Models) -> Tensor:
        """(bins,): the rows' posterior weights over the whole turn, under the first of `models`."""
        return self.expect(models[:1]).counts.reshape(self.band.bins, -1).sum(1)

    def poses(self, models: Models) -> Poses:
        """Each row's posterior mean, within the quarter turn about its most probable angle."""
        band, offsets = self.band, self.band.offsets
        grid = torch.cat([band.angles, band.angles + math.pi])
        reach = torch.arange(-(band.bins // 8), band.bins // 8 + 1, device=grid.device)
        angles, shifts = [], []
        for joint in self.mixture.posteriors(*self._arguments(models)):
            joint = joint.unflatten(2, (band.bins, -1))
            posterior = joint.sum(3)
            peak = posterior.argmax(2, keepdim=True)
            near = posterior.gather(2, (peak + reach) % band.bins)
            angles.append(grid[peak[..., 0]] + near @ (reach * (2 * math.pi / band.bins)) / near.sum(2))
            if offsets is not None:
                # A mirrored template's offset is mirrored too.
                moments = (joint @ offsets * torch.where(grid < math.pi, 1, -1)).gather(2, (peak + reach) % band.bins)
                shifts.append(moments.sum(2) / near.sum(2))
        return Poses(wrap(torch.cat(angles, dim=1)), torch.cat(shifts, dim=1) if shifts else None)

    def _arguments(self, models: Models) -> tuple[Tensor, Tensor]:
        templates = self.band.templates(models.spectra[..., self.band.chosen])
        return templates, self.distribution.log_pmf(self.distribution.parameters(models))

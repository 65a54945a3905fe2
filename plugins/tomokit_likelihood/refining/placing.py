"""Each projection's most probable angle, for a given image."""

import torch
from torch import Tensor

from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.distribution import Distribution
from tomokit_likelihood.model.misfit import ROWS_AT_ONCE
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.sharp import Sharp
from tomokit_likelihood.refining.ordering import COARSE_BINS, follow


def place(data: Observations, band: Band, models: Models) -> Tensor:
    """(rows,): the most probable angles, each on its own or, for a whole scan in time order, as a path."""
    coordinates, problem = models.spectra[..., band.chosen], data.problem
    distribution = Distribution(problem.angle_model, band, sided=True)
    log_pmf = distribution.log_pmf(distribution.parameters(models)).flatten()
    parts = (Sharp(part, band) for part in data.parts(ROWS_AT_ONCE))
    if not problem.ordered or 2 * len(data) < len(problem.layers):
        return torch.cat([sharp.place(coordinates, log_pmf) for sharp in parts])
    pooled = []
    for costs, angles in (chunk for sharp in parts for chunk in sharp.scan(coordinates)):
        least, where = torch.nn.functional.adaptive_max_pool1d(costs.amin(1, keepdim=True) - costs, COARSE_BINS, True)
        pooled.append(torch.stack([-least, angles.gather(1, where)]).float())
    in_time = data.order.argsort()
    costs, angles = torch.cat(pooled, dim=1)[:, in_time]
    path = follow(costs, angles.gather(1, costs.argmin(1, keepdim=True))[:, 0])
    return angles.gather(1, path[:, None])[in_time.argsort(), 0]

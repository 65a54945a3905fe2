"""Each projection's most probable angle, for a given image."""

import torch
from torch import Tensor

from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.distribution import Distribution
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import Joint
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import ROWS_AT_ONCE
from tomokit_likelihood.refining.paths import COARSE_BINS, follow


def place(data: Observations, model: ForwardModel, candidates: Candidates) -> Tensor:
    """(rows,): the most probable angles, each on its own or, for a whole scan in time order, as a path."""
    coordinates, problem = model.band.coordinates(candidates.spectra), data.problem
    distribution = Distribution(problem.angle_model, model, sided=True)
    log_pmf = distribution.log_pmf(distribution.parameters(candidates))[0]
    parts = (Joint(part, model) for part in data.parts(ROWS_AT_ONCE))
    if not problem.ordered or 2 * len(data) < len(problem.layers):
        return torch.cat([joint.place(coordinates, log_pmf) for joint in parts])
    pooled = []
    for costs, angles in (chunk for joint in parts for chunk in joint.scan(coordinates)):
        least, where = torch.nn.functional.adaptive_max_pool1d(costs.amin(1, keepdim=True) - costs, COARSE_BINS, True)
        pooled.append(torch.stack([-least, angles.gather(1, where)]).float())
    in_time = data.order.argsort()
    costs, angles = torch.cat(pooled, dim=1)[:, in_time]
    path = follow(costs, angles.gather(1, costs.argmin(1, keepdim=True))[:, 0])
    return angles.gather(1, path[:, None])[in_time.argsort(), 0]

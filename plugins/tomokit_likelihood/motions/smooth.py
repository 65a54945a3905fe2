"""Projections in time order, from a rotation that is smooth but uneven."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_max_pool1d

from tomokit.numerics import wrap
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.posterior import Grid

COARSE_BINS = 120
JUMP = 25.0  # The most that any step can cost: a lost frame must not derail the path.


def followed(data: Observations, grid: Grid) -> Tensor:
    """(rows,): the angles on the most probable path through time."""
    pooled = []
    for _, _, scores, steps in grid.scan(data):
        best, where = adaptive_max_pool1d(scores - scores.amax(1, keepdim=True), COARSE_BINS, True)
        pooled.append(torch.stack([-best, (grid.model.turn.grid + steps[0]).gather(1, where)]).float())
    in_time = data.order.argsort()
    costs, angles = torch.cat(pooled, dim=1)[:, in_time]
    path = follow(costs, angles.gather(1, costs.argmin(1, keepdim=True))[:, 0])
    return angles.gather(1, path[:, None])[in_time.argsort(), 0]


def follow(costs: Tensor, angles: Tensor) -> Tensor:
    """(T,): the bins of the most probable path through `costs` (T, bins), by Viterbi's method.

    Its steps follow a Laplace distribution, fitted to those of the frames' own best `angles` (T,).
    """
    bins = costs.shape[1]
    steps = wrap(angles.diff())
    pace = wrap(angles[len(angles) // 20 + 1 :] - angles[: -(len(angles) // 20) - 1]).median() / (len(angles) // 20 + 1)
    pace = torch.where(steps.median().abs() > 2 * math.pi / bins, steps.median(), pace)
    scale = (steps - pace).abs().median().clamp(math.pi / bins, 0.2) / math.log(2)
    grid = torch.arange(bins, device=costs.device) * (2 * math.pi / bins)
    moves = (wrap(grid[:, None] - grid - pace).abs() / scale).clamp_max(JUMP).cpu().numpy()
    # A long chain of tiny steps, which no device would speed up.
    frames = costs.cpu().numpy()
    total, origins, everywhere = frames[0], np.zeros(frames.shape, np.int16), np.arange(bins)
    for time in range(1, len(frames)):
        routes = total + moves
        origins[time] = routes.argmin(1)
        total = routes[everywhere, origins[time]] + frames[time]
    path = [int(total.argmin())]
    for time in range(len(frames) - 1, 0, -1):
        path.append(int(origins[time, path[-1]]))
    return torch.tensor(path[::-1], device=costs.device)


def smoothed(angles: Tensor, frames: Tensor) -> Tensor:
    """Whittaker's smoother on the `angles` of ascending `frames`, as strong as generalised cross-validation prefers."""
    unwrapped = torch.cat([angles[:1], wrap(angles.diff())]).double().cumsum(0)
    frames = frames - frames[0]
    filled = np.interp(np.arange(int(frames[-1]) + 1), frames.cpu().numpy(), unwrapped.cpu().numpy())
    track = torch.as_tensor(filled, device=angles.device)
    count, time = len(track), torch.linspace(-1, 1, len(track), device=angles.device, dtype=torch.float64)
    trend = time * (time @ track) / (time @ time)
    # With the trend gone and the ends mirrored, the smoother is a filter.
    spectrum = torch.fft.rfft(torch.cat([track - trend, (track - trend).flip(0)]))
    roughness = (2 * torch.sin(torch.arange(count + 1, device=angles.device) * (math.pi / (2 * count)))) ** 4
    gains = 1 / (1 + torch.logspace(-2, 12, 29, device=angles.device)[:, None] * roughness)
    scores = ((1 - gains) * spectrum.abs()).square().sum(1) / (1 - gains).sum(1).square()
    return (trend + torch.fft.irfft(spectrum * gains[scores.argmin()])[:count])[frames].remainder(2 * math.pi).float()

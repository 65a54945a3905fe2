"""Lost frames and stalls: how many ticks of the camera's clock lie between one frame and the next."""

import math

import numpy as np
import torch
from torch import Tensor

MOST_TICKS, PACES = 12, 160
STALL, LOSS = 0.02, 0.4  # The chances of a step of no tick, and of each further frame's being lost.
UNEVEN = 0.08  # The error of a step against the pace, beyond the stated one.


def counted_ticks(steps: Tensor, errors: Tensor, change: float) -> Tensor:
    """(L − 1,): the whole multiples of a pace that best match `steps`, by Viterbi's method.

    From one frame to the next, the pace is expected to `change` by this share.
    """
    sizes, deviations = steps.abs().cpu().numpy(), errors.cpu().numpy()
    logs = math.log(np.median(sizes) + 1e-9) + np.linspace(-1.6, 0.8, PACES)
    paces, ticks = np.exp(logs)[:, None], np.arange(MOST_TICKS + 1)
    variances = deviations[:, None, None] ** 2 + (UNEVEN * paces) ** 2 * (1 + ticks) / 2
    costs = (sizes[:, None, None] - ticks * paces) ** 2 / (2 * variances) + np.log(variances) / 2
    costs += -np.log(np.where(ticks > 0, (1 - LOSS) * LOSS ** (ticks - 1.0), STALL))
    frames, moves = costs.min(2), np.abs(logs[:, None] - logs) / change
    total, origins = frames[0], np.zeros(frames.shape, int)
    for time in range(1, len(frames)):
        routes = total + moves
        origins[time], total = routes.argmin(1), routes.min(1) + frames[time]
    path = [int(total.argmin())]
    for time in range(len(frames) - 1, 0, -1):
        path.append(origins[time, path[-1]])
    return torch.as_tensor(costs[np.arange(len(frames)), path[::-1]].argmin(1)).to(steps)


def surprise(ticks: Tensor) -> float:
    """The nats that it takes to tell `ticks`, at the frequencies that they have."""
    counts = ticks.unique(return_counts=True)[1].double()
    return float(-(counts * (counts / counts.sum()).log()).sum()) + (len(counts) - 1) * math.log(len(ticks))

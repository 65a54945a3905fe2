"""Putting views in order by their likeness alone."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def open_tour(distances: Tensor) -> Tensor:
    """(L,): the round trip for `distances` (L, L), cut at its longest leg, where a part of a turn has its gap."""
    chain = torch.as_tensor(tour(distances.cpu().double().numpy()), device=distances.device)
    return chain.roll(-1 - int(distances[chain, chain.roll(-1)].argmax()))


def tour(distances: NDArray[np.float64]) -> NDArray[np.intp]:
    """A short round trip through all points: always to the nearest, and then uncrossed."""
    visits, unvisited = [0], np.arange(len(distances)) > 0
    while unvisited.any():
        visits.append(int(np.where(unvisited, distances[visits[-1]], np.inf).argmin()))
        unvisited[visits[-1]] = False
    order = np.array(visits)
    while True:
        between = distances[np.ix_(order, order)]
        legs = np.roll(between, -1, 1).diagonal()
        savings = np.triu(legs[:, None] + legs - between - np.roll(between, (-1, -1), (0, 1)), 2)
        first, last = divmod(int(savings.argmax()), len(order))
        if savings[first, last] <= 1e-6 * legs.mean():
            return order
        order[first + 1 : last + 1] = order[last:first:-1].copy()

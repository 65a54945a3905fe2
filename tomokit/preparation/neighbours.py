"""Projections that look alike were taken from nearly the same side. That needs no angles."""

import numpy as np
from numpy.typing import NDArray

FEATURES = 64
"""Projections are compared at about this width."""


def binned(profiles: NDArray[np.floating], width: int = FEATURES) -> NDArray[np.float64]:
    """(L, n) → (L, at most `width`), as means of equally many columns. Any left over are dropped on the right."""
    factor = -(-profiles.shape[1] // width)
    whole = profiles[:, : profiles.shape[1] // factor * factor]
    return whole.reshape(len(profiles), -1, factor).mean(2, dtype=np.float64)


def squared_distances(first: NDArray[np.float64], second: NDArray[np.float64]) -> NDArray[np.float64]:
    """(L, any) and (M, any) → (L, M)."""
    return np.square(first).sum(1)[:, None] + np.square(second).sum(1) - 2 * first @ second.T


def nearest(features: NDArray[np.float64], count: int) -> NDArray[np.intp]:
    """(L, count): the other rows that are most like each of `features` (L, any)."""
    centred = features - features.mean(0)
    distances = squared_distances(centred, centred)
    np.fill_diagonal(distances, np.inf)
    return np.argpartition(distances, count - 1, axis=1)[:, :count]

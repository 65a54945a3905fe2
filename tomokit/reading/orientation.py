"""Telling an array's axes apart by its values.

Turning an object moves mass along the detector but never adds any. So with the right axes, what changes
from one projection to the next sums to nothing along each row. With wrong ones, whole rows rise and fall.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Frames

SINOGRAM_SAMPLES, STACK_SAMPLES = 500, 80
"""The most samples along each axis that are looked at."""

SHORTEST = 8
"""An axis with fewer entries can only be that of the rows."""

PLAINLY_BETTER = 4
"""The stored order stands unless another conserves mass this many times better."""

NAMES = ("theta", "y", "x")


@dataclass(frozen=True)
class _Evidence:
    """Mean squares of the departures from the median projection."""

    change: float
    mass_change: float
    noise: float
    width: int

    @property
    def imbalance(self) -> float:
        """The share of the change that mass conservation forbids, and no less than noise could hide."""
        return max(self.mass_change, 0.4 * self.noise / self.width) / self.change if self.change > 0 else np.inf

    @property
    def violated(self) -> bool:
        return self.imbalance > 0.01 and self.mass_change > 3 * self.noise / self.width


def likeliest_order(frames: Frames) -> tuple[int, ...]:
    """The axes of `frames` that count projections, rows and columns: (0, 1, 2) unless the values plainly differ."""
    stored = (0, 1, 2)
    orders = [order for order in permutations(stored) if min(frames.shape[order[i]] for i in (0, 2)) >= SHORTEST]
    if not orders or orders == [stored]:
        return stored
    sample = _sample(frames)
    evidence = {order: _weigh(sample.transpose(order)) for order in orders}
    # Rows that are all alike would pass for the projections of a round object, which conserve mass too.
    turning = [order for order in orders if evidence[order].change > 2 * evidence[order].noise or 1 in frames.shape]
    best = min(turning or orders, key=lambda order: evidence[order].imbalance)
    if stored not in orders:
        return best
    given = evidence[stored]
    return (
        best if turning and given.violated and evidence[best].imbalance * PLAINLY_BETTER < given.imbalance else stored
    )


def _sample(frames: Frames) -> NDArray[np.float64]:
    most = SINOGRAM_SAMPLES if min(frames.shape) < SHORTEST else STACK_SAMPLES
    strides = tuple(slice(None, None, -(-length // most)) for length in frames.shape)
    with np.errstate(invalid="ignore"):
        sample = np.array(frames[strides], np.float64)
    finite = np.isfinite(sample)
    sample[~finite] = np.median(sample[finite]) if finite.any() else 0
    return sample / (np.abs(sample).max() or 1)


def _weigh(frames: NDArray[np.float64]) -> _Evidence:
    frames = frames[:, :: -(-frames.shape[1] // 16)]
    change = frames - np.median(frames, 0)

    def typical(squares: NDArray[np.float64]) -> float:
        # The median over projections, so that a few blank ones do not count.
        return float(np.median(squares.reshape(len(squares), -1).mean(1)))

    # A second difference along whichever axis is the smoother holds little but noise.
    noise = min(typical(np.diff(change, 2, axis) ** 2) / 6 for axis in (0, 2))
    return _Evidence(typical(change**2), typical(change.mean(2) ** 2), noise, frames.shape[2])

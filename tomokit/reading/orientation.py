"""Telling an array's axes apart by its values.

Turning an object moves mass along the detector but never adds any. So with the right axes, what changes
from one projection to the next sums to nothing along each row. With wrong ones, whole rows rise and fall.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomokit.reading.arranged import Arranged

Order = tuple[int, ...]
"""The axes that count projections, rows and columns."""

STORED = (0, 1, 2)
NAMES = ("theta", "y", "x")

SINOGRAM_SAMPLES, STACK_SAMPLES = 500, 80
"""The most samples along each axis that are looked at."""

MANY_CHUNKS, CHUNKED_SAMPLES = 5000, 32
"""From a file in more chunks than this, a stack gives fewer samples, as each may cost a chunk of its own."""

SHORTEST = 8
"""An axis with fewer entries can only be that of the rows."""

PLAINLY_BETTER = 4
"""The stored order stands unless another conserves mass this many times better."""

FEW = 16
"""Fewer projections than this are too little evidence against the stored order."""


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


def likeliest_order(frames: Arranged, possible: list[Order]) -> Order | None:
    """The stored order, unless the values plainly show another of the `possible` ones. None if they leave it open."""
    orders = [order for order in possible if min(frames.shape[order[i]] for i in (0, 2)) >= SHORTEST]
    if len(orders) < 2:
        return orders[0] if orders else STORED
    sample = _sample(frames)
    # Counts conserve mass only in their logarithm.
    versions = [sample, np.log(sample.clip(1e-3))] if np.quantile(sample, 0.01) > 0 else [sample]
    evidence = {
        order: min((_weigh(version.transpose(order)) for version in versions), key=lambda found: found.imbalance)
        for order in orders
    }
    if STORED in orders and not evidence[STORED].violated:
        return STORED
    # Neighbours on a detector see nearly the same. Neighbours in a shuffled scan do not.
    kinship = [_kinship(sample, axis) for axis in STORED]
    if max(kinship[order[2]] for order in orders) > 0.1 + 10 / np.sqrt(sample.size):
        orders = [order for order in orders if kinship[order[2]] > min(0.15, max(kinship) / 4)] or orders
    # Rows that are all alike would pass for the projections of a round object, which conserve mass too.
    turning = [order for order in orders if evidence[order].change > 2 * evidence[order].noise or 1 in frames.shape]
    best = min(turning or orders, key=lambda order: evidence[order].imbalance)
    if STORED not in orders:
        return best
    if not turning or _counts_rows(best, frames.shape, evidence, kinship):
        return STORED
    if evidence[best].imbalance * PLAINLY_BETTER < evidence[STORED].imbalance:
        return best
    # A drifting beam or an overhanging object spoils the mass in every order. The object still bulges along x.
    in_doubt = any(order[0] != 0 and kinship[0] > kinship[2] / 4 for order in orders)
    return None if in_doubt and _bulge(sample, 0) > 2 * _bulge(sample, 2) else STORED


def _counts_rows(order: Order, shape: tuple[int, ...], evidence: dict[Order, _Evidence], kinship: list[float]) -> bool:
    """Whether `order` takes the rows of a thin stack for projections. They hold the same mass as they are so alike."""
    count = shape[order[0]]
    if count >= shape[0]:
        return False
    alike = PLAINLY_BETTER * evidence[order].change < evidence[STORED].change
    shuffled_rows = shape[order[1]] >= SHORTEST and kinship[order[1]] < kinship[order[0]] / 4
    return count < FEW or (alike and (shuffled_rows or count < 2 * FEW))


def _sample(frames: Arranged) -> NDArray[np.float64]:
    most = SINOGRAM_SAMPLES if min(frames.shape) < SHORTEST else STACK_SAMPLES
    chunks = np.divide(frames.shape, frames.chunks or frames.shape)
    if chunks.prod() > MANY_CHUNKS and most == STACK_SAMPLES:
        most = CHUNKED_SAMPLES
    strides = [slice(0, length, -(-length // most)) for length in frames.shape]
    # One read would visit every chunk between the samples too, and keep a record of each.
    axis = int(chunks.argmax())
    places = range(frames.shape[axis])[strides[axis]]
    spans = [slice(place, place + 1) for place in places] if chunks.prod() > MANY_CHUNKS else [strides[axis]]
    with np.errstate(invalid="ignore"):
        pieces = [frames[(*strides[:axis], span, *strides[axis + 1 :])] for span in spans]
        sample = np.concatenate(pieces, axis, dtype=np.float64)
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


def _kinship(sample: NDArray[np.float64], axis: int) -> float:
    """The correlation of neighbours along `axis`, in what is neither a fixed pattern nor a drifting level."""
    if sample.shape[axis] < SHORTEST:
        return 0
    lines = np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1)
    lines = lines - np.median(lines, 0)
    lines -= np.median(lines, 1, keepdims=True)
    # Clipped, so that a dead pixel or a blank frame does not speak for all.
    lines = lines.clip(*np.quantile(lines, [0.02, 0.98]))
    lines -= lines.mean(0)
    return float(np.sum(lines[1:] * lines[:-1]) / (np.sum(lines * lines) or 1))


def _bulge(sample: NDArray[np.float64], axis: int) -> float:
    """How far the middle of the mean profile along `axis` stands out from its ends."""
    profile = np.moveaxis(sample, axis, 0).mean((1, 2))
    return float(abs(np.polyfit(np.linspace(-1, 1, len(profile)), profile, 2)[0]))

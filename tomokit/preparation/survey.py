"""Mean projections of groups of similar views: the sinogram in outline, with little noise and no angles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.statistics import edge_levels, edge_width, running_mean

GROUPS = 8

FEATURES = 48
"""Views are compared at about this width."""

CELLS = 12
"""Crowds of like views are counted on a grid of this many cells across the plane of two principal components."""


@dataclass(frozen=True)
class Survey:
    """What belongs to the object differs between the groups. What belongs to the detector does not."""

    means: NDArray[np.float32]
    """(groups, rows, columns)."""

    error: float
    """The noise's standard deviation in `means`."""

    @cached_property
    def profiles(self) -> NDArray[np.float64]:
        """(groups, columns): the mean over rows."""
        return self.means.mean(1, dtype=np.float64)

    @cached_property
    def contrast(self) -> float:
        """The object's typical height above its surroundings, in the row that shows most of it."""
        smooth = running_mean(self.means.mean(0, dtype=np.float64), edge_width(self.means.shape[2]))
        return float(np.ptp(smooth, axis=1).max())

    @cached_property
    def sign(self) -> int:
        """−1 if the object lies below its surroundings, as it may in a phase image."""
        profile = self.profiles.mean(0)
        level = edge_levels(profile)
        return -1 if level.min() - profile.min() > 2 * (profile.max() - level.min()) else 1

    @cached_property
    def overhang(self) -> NDArray[np.float64]:
        """(groups,): the level at the higher edge beyond what noise explains, as a share of the peak."""
        _, rows, width = self.means.shape
        edge = max(1, width // 50)
        levels = np.abs([self.profiles[:, :edge].mean(1), self.profiles[:, -edge:].mean(1)]).max(0)
        return (levels - 3 * self.error / np.sqrt(rows * edge)).clip(0) / (np.abs(self.profiles).max() or 1)


def group_views(scan: LineIntegrals) -> list[NDArray[np.intp]]:
    """The sampled projections in equal groups, by their direction in the plane of two principal components."""
    order = scan.sampled()[np.argsort(np.angle(_places(scan)))]
    return [np.sort(group) for group in np.array_split(order, min(GROUPS, len(order) // 2))]


def without_crowds(scan: LineIntegrals, outline: Survey) -> tuple[LineIntegrals, Survey]:
    """With only a few of each crowd of like views, whose fine detail would pass for the detector's."""
    sampled, places = scan.sampled(), _places(scan)
    side = max(np.ptp(places.real), np.ptp(places.imag)) / CELLS or 1
    _, cells, counts = np.unique(np.round(places / side), return_inverse=True, return_counts=True)
    # The most that a cell may keep, for it to be no more than half a group.
    limits = np.sort(counts)[::-1]
    totals = np.minimum(counts, limits[:, None]).sum(1)
    limit = limits[(2 * GROUPS * limits <= totals) | (limits <= np.median(counts))][0]
    order = np.argsort(np.angle(places))  # So that the choice does not depend on the input's order.
    members = [order[cells[order] == cell][:: max(1, count // limit)] for cell, count in enumerate(counts)]
    chosen = sampled[np.sort(np.concatenate(members))]
    if not 2 * GROUPS <= len(chosen) < 0.9 * len(places):
        return scan, outline
    thinned = replace(scan, kept=scan.kept[chosen])
    return thinned, survey(thinned, group_views(thinned), outline.error * np.sqrt(len(places) // GROUPS))


def _places(scan: LineIntegrals) -> NDArray[np.complex128]:
    """Where each sampled projection lies in the plane of two principal components."""
    sampled, (_, rows, width) = scan.sampled(), scan.shape
    bands, cells = np.arange(0, rows, -(-rows // 4)), np.arange(0, width, -(-width // FEATURES))

    def coarse(block: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.add.reduceat(np.add.reduceat(block - block.mean((1, 2), keepdims=True), bands, 1), cells, 2)

    features = scan.map(coarse, sampled).reshape(len(sampled), -1).astype(np.float64)
    features -= features.mean(0)
    first, second = (features @ np.linalg.eigh(features.T @ features)[1][:, :-3:-1]).T
    # An eigenvector's sign is arbitrary. Fixing it by the skew makes the groups the same in any order and unit.
    first, second = (score * np.copysign(1, np.sum((score / (score.std() or 1)) ** 3)) for score in (first, second))
    return first + 1j * second


def survey(scan: LineIntegrals, groups: list[NDArray[np.intp]], sigma: float) -> Survey:
    chosen = np.sort(np.concatenate(groups))
    labels, sums = np.empty(len(chosen), int), np.zeros((len(groups), *scan.shape[1:]))
    for label, group in enumerate(groups):
        labels[np.searchsorted(chosen, group)] = label
    for place, block in scan.blocks(chosen):
        for label in np.unique(labels[place]):
            sums[label] += block[labels[place] == label].sum(0, dtype=np.float64)
    sizes = np.array([len(group) for group in groups])
    return Survey((sums / sizes[:, None, None]).astype(np.float32), sigma / np.sqrt(sizes.min()))

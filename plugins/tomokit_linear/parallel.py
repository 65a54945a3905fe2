"""Views along any beam's rays, rebinned to parallel ones over half a turn.

The ray (θ, t) is also the ray (θ + π, −t), so a scan may hold it twice, once or not at all. Each of the two is
interpolated from the nearest views, and they are averaged by how well each is known. That one rule serves full turns,
short scans, uneven angles and a detector that covers only one side of the axis.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit import Instrument
from tomokit.numerics import cosine_basis
from tomokit_linear.views import Views

REACH = math.radians(5)
"""A view says little of rays that are further from it than this."""

TAPER = 1 / 16
"""The share of the width over which the weight falls towards the detector's edge. A step there would leave a ring."""

GUESS = 1e-11
"""The weight of a column that the detector did not see. It counts only where no view comes near the opposite ray."""


def parallel_views(views: Views, instrument: Instrument) -> tuple[Tensor, Iterator[Tensor]]:
    """Ascending angles (K,) within a half turn, and each layer's sinogram (K, size), from `views` of the full turn."""
    width, device = views.means.shape[-1], views.means.device
    count = math.ceil(max(math.pi * width, len(views.angles)) / 2)
    angles = torch.arange(count, device=device) * (math.pi / count)
    offsets = torch.arange(width, device=device) - (width - 1) / 2
    front = _Rays.of(views, instrument, angles, offsets)
    back = _Rays.of(views, instrument, angles + math.pi, -offsets)
    share = (back.log_weight - front.log_weight).sigmoid()
    distance = front.distance.minimum(back.distance).sort().values[:, width // 2]
    covered = distance <= distance.min() + REACH
    return angles[covered], (front(means).lerp(back(means), share)[covered] for means in views.means)


@dataclass(frozen=True)
class _Rays:
    """Where a table (K, size) of parallel rays lies among the views: between `before` and the next, by `fraction`."""

    along_detector: Tensor
    before: Tensor
    fraction: Tensor
    distance: Tensor
    """To the nearest view, in radians."""
    log_weight: Tensor

    @classmethod
    def of(cls, views: Views, instrument: Instrument, angles: Tensor, offsets: Tensor) -> Self:
        width, device = len(offsets), offsets.device
        tilts, distances = instrument.rays(width, device)
        left, part = _bracket(distances, offsets)
        columns, tilts = left + part, tilts[left].lerp(tilts[left + 1], part)

        turn = torch.cat([views.angles, views.angles[:1] + math.tau]) - views.angles[0]
        before, fraction = _bracket(turn, (angles[:, None] + tilts - views.angles[0]) % math.tau)
        gaps = turn.diff()[before]
        distance = gaps * fraction.minimum(1 - fraction)
        # Averaging lowers the noise. Linear interpolation errs by the product of the two distances, here at the rim.
        noise = (1 / views.counts)[before].lerp((1 / views.counts).roll(-1)[before], fraction)
        variance = noise + (fraction * (1 - fraction) * (gaps * width / 2).square()).square()
        seen = instrument.seen(width)
        inside = (offsets - distances[seen.start]).minimum(distances[seen.stop - 1] - offsets)
        inside = (inside + 0.5) / (TAPER * width)
        trust = (inside.clamp(0, 1) * (math.pi / 2)).sin().square().clamp_min(GUESS)
        log_weight = (trust / variance).log() - (distance / REACH).square()
        return cls(_interpolation(columns), before, fraction, distance, log_weight)

    def __call__(self, means: Tensor) -> Tensor:
        """(J, size) → (K, size)."""
        means = means @ self.along_detector
        return means.gather(0, self.before).lerp(means.roll(-1, 0).gather(0, self.before), self.fraction)


def _bracket(knots: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The interval of the ascending `knots` that holds each point, and how far along it the point lies."""
    index = (torch.searchsorted(knots, points, right=True) - 1).clamp(0, len(knots) - 2)
    return index, ((points - knots[index]) / knots.diff()[index].clamp_min(1e-12)).clamp(0, 1)


def _interpolation(columns: Tensor) -> Tensor:
    """(n, n): from n samples to their cosine series at the fractional `columns` (n,). It does not ring at the ends."""
    width = len(columns)
    orders = torch.arange(width, device=columns.device, dtype=torch.float64)[:, None]
    waves = (orders * (columns.double() + 0.5) * (math.pi / width)).cos() * ((orders > 0) + 1.0).div(width).sqrt()
    return cosine_basis(width, columns.device) @ waves.float()

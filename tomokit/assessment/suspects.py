"""The shapes that common faults add to projections, to first order. Most others resemble some of these."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tomokit.numerics import shift

KNEES = (0.15, 0.35, 0.55, 0.75)  # Shares of the thickest path, at which a response may bend.
SEAMS = (-0.6, -0.45, -0.3, -0.15, 0.0, 0.15, 0.3, 0.45, 0.6)  # In half widths from the detector's centre.
GHOSTS, REACHES = (0.03, 0.08, 0.2), (0.06, 0.16)  # In widths.
ATTENUATION = 2.5  # Along the thickest path, as in a well-exposed scan.


def steady(views: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The name and the shape (V, n) of each fault of the instrument, for the true `views` (V, n)."""
    x, width = torch.linspace(-1, 1, views.shape[1], device=views.device), views.shape[1]
    depth, slope = views / (views.abs().max() + 1e-30), slope_of(views)
    yield "intensity", depth.square()
    yield from (("intensity", (depth - knee).clamp_min(0)) for knee in KNEES)
    beam = (-ATTENUATION * depth).exp()
    yield from (("scatter", blurred(beam, reach * width) / beam - 1) for reach in REACHES)
    yield from (("column-gain", views * x**power) for power in range(1, 5))
    yield from (("column-level", x.expand_as(views) ** power) for power in range(3))
    yield from (("column-place", slope * x**power) for power in (0, 2, 3))
    yield from (("column-place", slope * (x > seam)) for seam in SEAMS)
    yield from (("ghost", shift(views, views.new_tensor(lag * width)) - views) for lag in GHOSTS)


def changing(views: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The same for faults that grow with time."""
    slope, offsets = slope_of(views), torch.arange(views.shape[1], device=views.device) - (views.shape[1] - 1) / 2
    yield "time-gain", views
    yield "time-size", views + offsets * slope
    yield "time-size", offsets * slope
    yield "time-focus", blurred(views, 1.0) - views
    yield "time-place", slope


def slope_of(rows: Tensor) -> Tensor:
    return torch.gradient(rows, dim=-1)[0]


def blurred(rows: Tensor, deviation: float) -> Tensor:
    columns = torch.arange(rows.shape[-1], device=rows.device)
    return rows @ (-((columns[:, None] - columns) / deviation).square() / 2).softmax(0)

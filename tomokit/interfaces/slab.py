"""Some slices of a volume, and the rows that see them, where rays cross from one slice into another."""

import math
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from tomokit.geometry import Geometry
from tomokit.interfaces.problem import Problem
from tomokit.interfaces.projector import Operator

SPARE = 2
"""Voxels are samples of a band-limited object, so a ray also feels the slices that it passes within this many."""


@dataclass(frozen=True, kw_only=True)
class Slab:
    """Slices (slices, n, n) to be made from frames whose axis is upright and centred.

    Lengths are in voxels. A height counts upwards from the plane in which the source turns, and falls by one from
    each row or slice to the next.
    """

    problem: Problem
    """Its `layers` (L, rows, n) are consecutive rows of the frames, and all its `angles` are known. The rows see the
    slices and, as far as the detector reaches, a few more on each side."""

    nods: Tensor
    source_distance: float
    """(L,) radians and a distance, as in `Geometry`."""

    top_row: float
    top_slice: float
    """The heights of the first row and of the first slice."""

    slices: int

    def project(self) -> Operator:
        """(slices, n, n) → (L, rows, n)."""
        assert self.problem.angles is not None
        _, rows, size = self.problem.layers.shape
        down, height = self.top_row - (rows - 1) / 2, self.top_slice - (self.slices - 1) / 2
        geometry = Geometry.about_axis(
            self.problem.angles, down=down, nods=self.nods, source_distance=self.source_distance
        )
        return self.problem.volume_projector.at(geometry, (self.slices, size, size), (rows, size), height=height)

    def widened(self, most: float = math.inf) -> tuple[Self, slice]:
        """With every slice that the rays cross, as a fit to them needs, or at `most` so many more on each side.

        The second value says where this slab's slices lie among those.
        """
        _, rows, size = self.problem.layers.shape
        up = self.nods.new_tensor([self.top_row, self.top_row - rows + 1])[:, None, None]
        depths, cos, sin = self.nods.new_tensor([-size / 2, size / 2])[:, None], self.nods.cos(), self.nods.sin()
        slopes = up / self.source_distance
        heights = up * cos + (depths - up * sin) * (slopes * cos - sin) / (cos + slopes * sin)
        beyond = float(heights.max()) - self.top_slice, self.top_slice - self.slices + 1 - float(heights.min())
        above, below = (math.ceil(min(most, max(0, reach + SPARE))) for reach in beyond)
        wider = replace(self, top_slice=self.top_slice + above, slices=above + self.slices + below)
        return wider, slice(above, above + self.slices)

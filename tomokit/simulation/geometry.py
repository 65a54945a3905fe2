"""Which ray each detector pixel sees."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Geometry:
    """A point source and a flat detector, which is scaled to pass through the axis. Lengths are in pixels."""

    width: int

    axis_offset: float = 0.0
    """Where the ray through the axis meets the detector, from its centre towards higher columns."""

    fan_angle: float = 0.0
    """Half the angle that the detector's width spans at the source, in radians; 0 for a parallel beam."""

    @property
    def source_distance(self) -> float:
        """From the source to the axis."""
        return self.width / 2 / math.tan(self.fan_angle) if self.fan_angle else math.inf

    def rays(self, columns: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """(γ, t): in the view at angle β, a column sees the parallel ray at angle β − γ and position t."""
        u = columns - (self.width - 1) / 2 - self.axis_offset
        gamma = np.arctan(u / self.source_distance)
        return gamma, u * np.cos(gamma)  # D·sin γ, in a form that holds for a parallel beam too

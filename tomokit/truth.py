"""What a simulation knows and a solver must find."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.geometry import Geometry
from tomokit.interfaces.reprs import brief_repr

COORDINATES = {
    "across": "shifts",
    "down": "vertical_shifts",
    "slants": "slants",
    "nods": "nods",
    "scales": "magnifications",
}
"""The field that holds each of a geometry's coordinates."""


@dataclass(frozen=True)
class Truth:
    """The answer to a simulated scan. It is for scoring only."""

    image: NDArray[np.float32]
    """(n, n): the whole object, even if the detector is narrower."""

    angles: NDArray[np.float64]
    """Radians in [0, 2π), one for each projection; NaN for an outlier."""

    pmf: NDArray[np.float64]
    """What the angles were drawn from, over equal bins of the full turn, bin j centred on 2πj/J."""

    shifts: NDArray[np.float64] | None = None
    """How far each projection was moved towards higher detector positions, in pixels, with the axis's offset."""

    volume: NDArray[np.float32] | None = None
    """(rows, n, n), for a stack. `image` is its middle slice."""

    vertical_shifts: NDArray[np.float64] | None = None
    slants: NDArray[np.float64] | None = None
    nods: NDArray[np.float64] | None = None
    """For a stack, the rest of each frame's pose: `down`, `slants` and `nods` as in `Poses`."""

    magnifications: NDArray[np.float64] | None = None
    """Of each frame, if they vary."""

    source_distance: float = math.inf
    """From the axis, in pixels."""

    @property
    def geometry(self) -> Geometry:
        """All of that as one value, which projects `image` or `volume` to the clean frames."""
        fields = {name: getattr(self, field) for name, field in COORDINATES.items()}
        given = {name: values for name, values in fields.items() if values is not None}
        geometry = Geometry.about_axis(torch.tensor(self.angles), **given, source_distance=self.source_distance)
        return replace(geometry, planar=self.volume is None)

    __repr__ = brief_repr

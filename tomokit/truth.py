"""What a simulation knows and a solver must find."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces.reprs import brief_repr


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

    __repr__ = brief_repr

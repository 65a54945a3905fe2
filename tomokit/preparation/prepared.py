"""What preparation hands to the solving stage."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Finding, Frames


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """A scan as line integrals: small and centred for finding angles, and whole for the final image."""

    layers: NDArray[np.float32]
    """(kept, C, working width): centred, cropped and binned by averaging. One layer for a single row;
    for a stack, a few orthogonal mixtures of its rows with equal noise, the most telling first."""

    sigma: float
    """The noise's standard deviation in `layers`."""

    step: float
    """Detector pixels per pixel of `layers`."""

    offsets: NDArray[np.float64] | None
    """(kept,): where on the detector the centre of each projection in `layers` lies, in detector pixels
    from the detector's centre. None if nothing was moved."""

    shifts: Literal["auto", "none", "axis", "each"]
    """Which shifts the result may have: as the data say, none, one for all, or one for each projection."""

    line_integrals: Frames
    """(kept, rows, detector width): corrected but neither moved nor binned. Computed as it is sliced."""

    full_sigma: float
    """The noise's standard deviation in `line_integrals`."""

    size: int
    """The width of the image to be written."""

    kept: NDArray[np.intp]
    """Which of the input's projections are here, in ascending order."""

    left_out: dict[int, str]
    """The input's other projections, and why each was dropped."""

    decisions: tuple[str, ...]
    """Each thing that was decided, with the option that overrides it."""

    findings: tuple[Finding, ...] = ()
    """What is wrong with the data and could not be put right. These count towards the verdict."""

    recorded_angles: NDArray[np.float64] | None
    """(all projections,) radians, as stored in the file."""

    pixel_size: float | None
    """The detector's pitch in metres."""

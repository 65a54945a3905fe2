"""What preparation hands to the solving stage."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Detector, Finding, Frames
from tomokit.interfaces.stack import Stack
from tomokit.preparation.placement import Placement


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """A scan as line integrals: small and centred for finding angles, and whole for the final image."""

    layers: NDArray[np.float32]
    """(kept, C, working width): centred, cropped and binned by averaging. One layer for a single row;
    for a stack, a few orthogonal mixtures of its rows with equal noise, the one that varies most first."""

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
    """A detector pixel as seen at the axis, in metres."""

    sigma_known: bool = False
    """Whether an option or the file gave the noise level."""

    beam_noise: NDArray[np.float32] | None = None
    """(any, detector width): noise alone, as the open beam's line integrals have it. Only for counts with flats."""

    from_counts: bool = False
    """Whether the input held counts, whose logarithm was taken here."""

    source_distance: float | None = None
    """From the source to the axis, in metres."""

    axis: float = 0.0
    """Where the axis lies, in detector pixels from the centre of `layers`, as far as is known."""

    unseen: tuple[int, int] = (0, 0)
    """How many columns of `layers`, on the left and on the right, lie beyond a detector that the object overhangs."""

    interior: bool = False
    """Whether part of the object is out of view even in a full turn."""

    margin: int = 0
    """By how many detector pixels the image reaches beyond the detector's width on each side, to hold the object."""

    gain: float | None = 1.0
    """`layers` against one row's line integrals, or None if they mix unlike rows."""

    source_row: float | None = None
    """Which of the chosen rows is level with a cone's source: the detector's middle, unless the file says otherwise."""

    quarters: int = 0
    """By how many quarter turns, clockwise, the frames were turned to bring their axis nearer to upright."""

    placement: Placement = field(default_factory=Placement)
    """What the options, the file or an earlier result said of the poses."""

    whole_frames: Callable[[], Stack] | None = None
    """Makes the frames that `layers` are mixtures of, for a stack that has rows enough."""

    raw: "Prepared | None" = None
    """The same as it was measured, if `layers` rest on a guess: the centroids, the masses, or an axis near the edge."""

    steady: bool = False
    """Whether `raw` seems to turn about one fixed axis, for a solver that cannot test that."""

    @property
    def detector(self) -> Detector:
        return Detector(self.line_integrals.shape[2], self.pixel_size, self.source_distance)

    @property
    def field(self) -> int:
        """The image's width in detector pixels."""
        return self.line_integrals.shape[2] + 2 * self.margin

    @property
    def middle(self) -> int:
        """The row that `Result.image` shows."""
        return self.line_integrals.shape[1] // 2

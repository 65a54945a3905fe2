"""What a run returns and stores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Exhibit, Finding, Frames, Verdict


@dataclass(frozen=True, kw_only=True)
class Result:
    """A reconstruction, in the input's units and the input's order of projections."""

    image: NDArray[np.float32]
    """(n, n), per length of one of its own pixels. For a stack, the middle slice."""

    angles: NDArray[np.float64]
    """Radians in [0, 2π), in the frame of `image`; NaN for a projection that was left out."""

    pmf: NDArray[np.float64]
    """The angle distribution, over equal bins of the full turn."""

    verdict: Verdict
    findings: tuple[Finding, ...]

    solver: str

    sigma: float
    """The noise's standard deviation in the line integrals at the detector's own sampling."""

    pixel_size: float
    """The length of one pixel of `image`, in `pixel_unit`."""

    pixel_unit: str
    """`m`, or `detector pixel` if the input records no pitch."""

    angle_uncertainty: NDArray[np.float32]
    """Each angle's standard deviation in radians, given the image."""

    residuals: NDArray[np.float32]
    """Each projection's root-mean-square misfit, as a multiple of the median one."""

    frc_frequencies: NDArray[np.float32]
    """Cycles per pixel of `image`."""

    frc: NDArray[np.float32]
    """The Fourier ring correlation between the images of two halves of the data."""

    resolution: float
    """The finest period, in pixels of `image`, down to which the halves agree."""

    shifts: NDArray[np.float64] | None = None
    """Where the centre of `image` falls on the detector in each projection, in detector pixels from its centre."""

    volume: Frames | None = None
    """(rows, n, n), for a stack. A stored result's volume stays on disk until it is sliced."""

    slice_spacing: float | None = None
    """The distance between the slices of `volume`, in `pixel_unit`."""

    slants: NDArray[np.float64] | None = None
    """For a stack: radians by which the axis is turned within each frame, anticlockwise with row 0 on top."""

    heights: NDArray[np.float64] | None = None
    """For a stack: how far along the axis, towards higher rows, the volume's centre falls, in detector pixels."""

    nods: NDArray[np.float64] | None = None
    """For a stack: radians by which the axis leans towards the source in each frame."""

    fan_angle: float = 0.0
    """Half the angle that the detector's width spans at the source, in radians. It is 0 for a parallel beam."""

    instrument: dict[str, Any] | None = None
    """The beam, the response and the noise model, as plain data. `notes` says the same in words."""

    symmetry: int = 1
    """The order of the rotational symmetry that `image` was given. Angles are known only modulo 2π over this."""

    images: NDArray[np.float32] | None = None
    """(K, n, n), if the projections show several objects: the commonest first, which is `image`."""

    classes: NDArray[np.int64] | None = None
    """With `images`: which of them each projection shows, or −1 for one left out. Its angle is in that one's frame."""

    pmfs: NDArray[np.float64] | None = None
    """With `images`: (K, bins), the angle distribution of each."""

    crossover: float | None = None
    """For a filament: the metres along it in which it turns by 180°."""

    exhibits: tuple[Exhibit, ...] = ()
    """Evidence that the report shows, such as a pattern in the residuals."""

    details: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Arrays that only one workflow has, by name, such as the gains of a filament's class averages."""

    left_out: dict[int, str] = field(default_factory=dict)
    """The projections that were not used, and why."""

    notes: tuple[str, ...] = ()
    """How the input was read and prepared, and how the angles compare with any that it records."""

    history: tuple[tuple[float, str, float], ...] = ()
    """The solver's progress: (seconds, stage, objective)."""

    @property
    def axis_slant(self) -> float | None:
        """The mean of `slants`, for a stack."""
        return None if self.volume is None else 0.0 if self.slants is None else float(np.nanmean(self.slants))

    @property
    def shares(self) -> NDArray[np.float64]:
        """(K,): each object's share of the projections that were used."""
        counts = np.ones(1) if self.classes is None else np.bincount(self.classes[self.classes >= 0])
        return counts / counts.sum()

    @property
    def pmf_angles(self) -> NDArray[np.float64]:
        """The centres of the bins of `pmf`, in radians."""
        return np.linspace(0, 2 * np.pi, len(self.pmf), endpoint=False, dtype=np.float64)

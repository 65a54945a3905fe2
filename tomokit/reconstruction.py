"""What a run finds and stores."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.geometry import Geometry
from tomokit.interfaces import Exhibit, Finding, Frames, Verdict


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """The values of a `Result`, in the input's units and order of projections. What writes or shows one takes this."""

    image: NDArray[np.float32]
    """(n, n), in the line integrals' unit divided by the length of one pixel. For a stack, it is the middle slice."""

    angles: NDArray[np.float64]
    """Radians in [0, 2π), in the orientation of `image`; NaN for a projection that was left out."""

    pmf: NDArray[np.float64]
    """The probability mass function of the angles, over equal bins of the full turn."""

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
    """Each angle's standard deviation in radians, with the error that neighbouring angles share."""

    residuals: NDArray[np.float32]
    """Each projection's root-mean-square misfit, as a multiple of the median one."""

    frc_frequencies: NDArray[np.float32]
    """Cycles per pixel of `image`."""

    frc: NDArray[np.float32]
    """The Fourier ring correlation between the images of two halves of the data."""

    resolution: float
    """The period, in pixels of `image`, at which it is expected to correlate at a half with the truth."""

    frc_threshold: float = 1 / 7
    """The level of `frc` below which the data alone resolve nothing. Halves that are not independent need more."""

    shifts: NDArray[np.float64] | None = None
    """Where the centre of `image` falls on the detector in each projection, in detector pixels from its centre.

    A stack's `shifts` and `heights` count across and along the axis, as in a frame whose slant has been undone."""

    magnifications: NDArray[np.float64] | None = None
    """Of each projection about that point, if they were estimated."""

    handedness: Literal["known", "unknown"] = "unknown"
    """Whether the object is known not to be the mirror image of `image` or `volume`."""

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
    """The beam, the response and the noise model, as plain data. `beam`, `noise` and `hardening` read it."""

    symmetry: int = 1
    """The order of the rotational symmetry that `image` was given. Angles are known only modulo 2π over this."""

    images: NDArray[np.float32] | None = None
    """(K, n, n), if the projections show several objects: the commonest first, which is `image`."""

    classes: NDArray[np.int64] | None = None
    """With `images`: which of them each projection shows, or −1 for one left out. Its angle refers to that image."""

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
    def geometry(self) -> Geometry:
        """The poses that project `image`, or `volume`, to the input's frames, with nothing aligned.

        The unit of length in the object is one pixel of `image`, so the scales include `zoom`. A beam that is not
        parallel counts as a point source before a flat detector.
        """
        slants, nods, shifts, heights = (
            np.zeros(len(self.angles)) if values is None else values
            for values in (self.slants, self.nods, self.shifts, self.heights)
        )
        used = np.where(np.isfinite(self.angles), 1, np.nan)
        centres = used * np.exp(-1j * slants) * (shifts + 1j * heights)
        scales = used * self.zoom * (1 if self.magnifications is None else self.magnifications)
        arrays = {"across": centres.real, "down": centres.imag, "slants": slants, "nods": nods, "scales": scales}
        given: dict[str, Any] = {name: torch.tensor(values) for name, values in arrays.items()}
        distance = self._source_distance / self.zoom
        geometry = Geometry.about_axis(torch.tensor(self.angles), **given, source_distance=distance)
        return replace(geometry, planar=self.volume is None)

    @property
    def zoom(self) -> float:
        """The detector pixels that one pixel of `image` spans. It is 1 unless a `size` was given."""
        if "field" in (record := self.instrument or {}):
            return float(record["field"] / len(self.image))
        return self.pixel_size / (self.slice_spacing or (self.pixel_size if self.pixel_unit == "m" else 1))

    @property
    def _source_distance(self) -> float:
        """In detector pixels, with the sign that a geometry gives it."""
        if not (self.fan_angle and (record := self.instrument)):
            return math.inf
        # A fan that was fitted has its signed tangent as its parameter.
        is_negative = any(value < 0 for value in record["beam"]["parameters"][:1])
        return record["width"] / 2 / math.tan(self.fan_angle) * (1 if record["clockwise"] == is_negative else -1)

    @property
    def axis(self) -> float:
        """Where the rotation axis falls on the detector, in detector pixels from its centre towards higher columns.

        It is the constant part of `shifts`. The part that follows the angle only says where the image is centred.
        """
        if self.shifts is None:
            return 0.0
        known = np.isfinite(self.angles + self.shifts)
        orbit = np.column_stack([np.ones(known.sum()), np.cos(self.angles[known]), np.sin(self.angles[known])])
        return float(np.linalg.lstsq(orbit, self.shifts[known], rcond=1e-4)[0][0])

    @property
    def beam(self) -> str:
        """The name of the beam, such as `parallel`, `fan` or `cone`. `fan_angle` says how wide it is."""
        return ((self.instrument or {}).get("beam") or {}).get("name", "parallel")

    @property
    def noise(self) -> str:
        """The name of the noise model, such as `white`, `coloured` or `poisson`. `sigma` is its level."""
        return ((self.instrument or {}).get("noise") or {}).get("name", "white")

    @property
    def hardening(self) -> float:
        """The k of the detector's response log(1 + k·t)/k to a line integral t. It is 0 for a linear response."""
        return float((self.instrument or {}).get("hardening", 0.0))

    @property
    def axis_slant(self) -> float | None:
        """The mean of `slants`, for a stack."""
        return None if self.volume is None else 0.0 if self.slants is None else float(np.nanmean(self.slants))

    @property
    def shares(self) -> NDArray[np.float64]:
        """(K,): each object's share of the projections that were used."""
        if self.classes is None:
            return np.ones(1)
        counts = np.bincount(self.classes[self.classes >= 0], minlength=1 if self.images is None else len(self.images))
        return counts / max(1, counts.sum())

    @property
    def pmf_angles(self) -> NDArray[np.float64]:
        """The centres of the bins of `pmf`, in radians."""
        return np.linspace(0, 2 * np.pi, len(self.pmf), endpoint=False, dtype=np.float64)

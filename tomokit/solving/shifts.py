"""Where the image's centre falls on the detector.

Moving an image by (x, y) moves its projection at θ by x·cos θ + y·sin θ. That part of any shifts only says
where the image is centred. A constant is the rotation axis's place, and the rest is real motion.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation.prepared import Prepared

WANDERING = 0.02
"""Real motion beyond this share of the detector's width leaves no axis worth centring on."""


@dataclass(frozen=True)
class Orbit:
    """The shifts axis + x·cos θ + y·sin θ of a point (x, y) that turns about a fixed axis."""

    axis: float
    x: float
    y: float

    def wave(self, angles: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.x * np.cos(angles) + self.y * np.sin(angles)


def fit_orbit(angles: NDArray[np.float64], shifts: NDArray[np.float64]) -> Orbit:
    """By least squares, ignoring NaNs."""
    known = np.isfinite(angles) & np.isfinite(shifts)
    design = np.column_stack([np.ones(known.sum()), np.cos(angles[known]), np.sin(angles[known])])
    return Orbit(*np.linalg.lstsq(design, shifts[known], rcond=1e-4)[0].tolist())


def total_shifts(prepared: Prepared, found: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
    """(kept,) detector pixels: what preparation moved, plus what the solver `found` in working pixels."""
    if found is None:
        return prepared.offsets
    return prepared.step * found + (0 if prepared.offsets is None else prepared.offsets)


def about_the_axis(prepared: Prepared, angles: NDArray[np.float64], shifts: NDArray[np.float64]) -> NDArray[np.float64]:
    """The shifts of an image centred on the rotation axis, or on the object if it keeps to no axis."""
    orbit, width = fit_orbit(angles, shifts), prepared.line_integrals.shape[2]
    if prepared.shifts == "axis":
        return np.full(len(shifts), orbit.axis)
    rest = shifts - orbit.wave(angles)
    wanders = np.nanstd(rest) > max(1, WANDERING * width)
    # Over a narrow range of angles the fit can put the axis anywhere, and the object out of view.
    astray = max(np.hypot(orbit.x, orbit.y), abs(orbit.axis)) > width / 2
    return shifts if wanders or astray else rest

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

NEGLIGIBLE_SHIFT = 0.05
"""In pixels."""

LEAST_MOTION = 0.2
"""In pixels. Centroids stray this far from their orbit through small faults of a detector alone."""

REACH = 3.0
"""The farthest that an object's mass lies from its centroid, in root-mean-square distances."""

EDGE = 3
"""The samples that are averaged to find a projection's level at the detector's edge."""

TRUNCATED = 0.1
"""An object overhangs the detector if the level at the edges is above this share of the overall one."""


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
    return Orbit(*np.linalg.lstsq(_design(angles[known]), shifts[known], rcond=1e-4)[0].tolist())


def _design(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])


def centroid_shifts(
    projections: NDArray[np.float32], angles: NDArray[np.float64], sigma: float, one_axis: bool = False
) -> NDArray[np.float64] | None:
    """(L,): the shifts that known `angles` reveal in `projections` (L, n), or None if there are plainly none.

    A projection's centroid is the projection of the object's, so it follows an orbit. With `one_axis`, only that
    orbit's centre is sought.
    """
    known = np.isfinite(angles)
    count, width = int(known.sum()), projections.shape[1]
    lever = np.arange(width, dtype=np.float32) - (width - 1) / 2
    masses = projections.sum(1, dtype=np.float64)[known]
    steady = masses.std() < abs(masses.mean()) / 2
    if count <= 3 or not steady or overhangs(projections[:: 1 + count // 1024], sigma):
        return None
    centroids = projections @ lever / masses.mean()
    orbit = fit_orbit(angles, centroids)
    rest = np.nan_to_num(centroids - orbit.axis - orbit.wave(angles))
    scatter, noise = rest @ rest / (count - 3), sigma**2 * (lever @ lever) / masses.mean() ** 2
    if scatter > 2 * noise + LEAST_MOTION**2 and not one_axis:
        return orbit.axis + rest * (1 - noise / scatter)
    design = _design(angles[known])
    variance = scatter * np.linalg.pinv(design.T @ design)[0, 0]
    return np.full(len(angles), orbit.axis) if abs(orbit.axis) > NEGLIGIBLE_SHIFT + 4 * np.sqrt(variance) else None


def overhangs(sample: NDArray[np.float32], sigma: float) -> bool:
    """Whether the object in some projections (any, width) reaches past the detector."""
    edges = np.stack([sample[:, :EDGE], sample[:, -EDGE:]]).mean(-1, dtype=np.float64)
    # The margin on the noise's share keeps an error in sigma from passing for an overhang.
    edge_power = np.square(edges).mean(1).max() - 1.5 * sigma**2 / EDGE
    return bool(edge_power > TRUNCATED**2 * np.square(sample, dtype=np.float64).mean())


def total_shifts(prepared: Prepared, found: NDArray[np.float64] | None, axis: float) -> NDArray[np.float64] | None:
    """(kept,) detector pixels: what preparation moved, the `axis`, and what the solver `found` in working pixels."""
    if found is None and not axis:
        return prepared.offsets
    moved = np.zeros(len(prepared.kept)) if found is None else prepared.step * found
    return moved + axis + (0 if prepared.offsets is None else prepared.offsets)


def about_the_axis(
    prepared: Prepared, angles: NDArray[np.float64], shifts: NDArray[np.float64], exact_angles: bool
) -> NDArray[np.float64]:
    """The shifts of an image centred on the rotation axis, or on the object if it keeps to no axis.

    Angles that were found have errors, which the shifts found with them make up for. So those are all kept.
    """
    orbit, width = fit_orbit(angles, shifts), prepared.line_integrals.shape[2]
    rest = shifts - orbit.wave(angles)
    doubted = exact_angles and prepared.shifts == "auto"
    if prepared.shifts == "axis" or (doubted and _only_apparent(prepared, angles, rest)):
        return np.full(len(shifts), orbit.axis)
    wanders = np.nanstd(rest) > max(1, WANDERING * width)
    # Over a narrow range of angles the fit can put the axis anywhere, and the object out of view.
    astray = max(np.hypot(orbit.x, orbit.y), abs(orbit.axis)) > width / 2
    return shifts if wanders or astray else rest


def _only_apparent(prepared: Prepared, angles: NDArray[np.float64], motion: NDArray[np.float64]) -> bool:
    """Whether beam hardening or scatter can account for the centroids' `motion` (kept,), in detector pixels.

    They take from each view a share of its mass that varies smoothly with the angle. That moves its centroid by
    that share of the distance to where it was lost. Real motion leaves the mass alone.
    """
    projections = prepared.layers[:, 0]
    masses, profile = projections.sum(1, dtype=np.float64), projections.mean(0, dtype=np.float64)
    lever = prepared.step * (np.arange(len(profile)) - (len(profile) - 1) / 2)
    mass_variance = masses.var() - len(profile) * prepared.sigma**2
    explained = REACH**2 * mass_variance * (profile @ lever**2) / (masses.mean() ** 3 or np.inf)
    in_turn = motion[np.argsort(angles)]
    rough = np.nanmean(np.square(np.diff(in_turn))) / 2
    return bool(2 * rough < np.nanvar(motion) < explained)

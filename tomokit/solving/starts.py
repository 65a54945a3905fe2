"""Carrying an earlier result, a picture or rough angles into the problem's frame."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.interfaces import Estimate
from tomokit.preparation.placement import Placement
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.solving.frame_poses import recorded_shifts
from tomokit.solving.instruments import first_instrument
from tomokit.solving.posing import given_angles, input_count, unit_scale
from tomokit.solving.shifts import NEGLIGIBLE_SHIFT, fit_orbit
from tomokit.storage.earlier import POSES, Earlier


def starting_point(prepared: Prepared, settings: Settings) -> Estimate | None:
    """What --init and --angles give the solver to go on from, or None."""
    solver, earlier = settings.solver, settings.earlier
    prepared, _ = first_instrument(prepared, settings)
    angles = given_angles(prepared, settings)
    if earlier is None and (angles is None or solver.needs_angles):
        return None
    values = {"angles": None if angles is None else angles % (2 * np.pi)}
    if earlier is not None:
        centre, values["shifts"] = _centre_and_shifts(prepared, earlier, angles)
        values["pmf"] = earlier.pmf
        # A stack's first layer is a mixture of rows, which no one slice shows: its angles say more.
        if angles is None or prepared.line_integrals.shape[1] == 1:
            values["image"] = _working_image(prepared, earlier.image, centre)
    tensors: dict[str, Any] = {
        name: torch.tensor(array.astype(np.float32), device=settings.device)
        for name, array in values.items()
        if array is not None
    }
    return Estimate(**tensors)


def earlier_placement(earlier: Earlier | None, count: int) -> Placement | None:
    """The poses of a stack's earlier result, if it has any for `count` frames. One left out gets the typical ones."""
    poses: dict[str, Any] = {name: getattr(earlier, name, None) for name in POSES}
    poses = {name: each for name, each in poses.items() if np.shape(each) == (count,) and np.isfinite(each).any()}
    if earlier is None or not poses:
        return None
    poses = {name: np.where(np.isfinite(each), each, np.nanmedian(each)) for name, each in poses.items()}
    return Placement(
        slants=poses.get("slants"),
        heights=poses.get("heights"),
        nods=poses.get("nods"),
        scales=poses.get("magnifications"),
        source="as in the result given with --init",
        is_start=False,
        is_directed=earlier.handedness == "known",
        is_earlier=True,
    )


def earlier_shifts(prepared: Prepared, earlier: Earlier | None) -> NDArray[np.float64] | None:
    """(kept,): where the earlier image's centre falls in the line integrals, if it is of the same scan."""
    if earlier is None or earlier.shifts is None or len(earlier.shifts) != input_count(prepared):
        return None
    scales = prepared.placement.scales
    return (earlier.shifts[prepared.kept] - recorded_shifts(prepared)) / (
        1 if scales is None else scales[prepared.kept]
    )


def _centre_and_shifts(
    prepared: Prepared, earlier: Earlier, angles: NDArray[np.float64] | None
) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    """The working frame's centre (x, y) in the earlier image, in detector pixels, and the shifts that remain."""
    offsets = prepared.axis + (np.zeros(len(prepared.kept)) if prepared.offsets is None else prepared.offsets)
    if angles is None:
        # Preparation centres projections on their centroids, which are the projections of the image's own.
        pitch = prepared.field / len(earlier.image)
        on_axis = prepared.offsets is None or any(prepared.unseen)
        return (np.zeros(2) if on_axis else _centroid(earlier.image) * pitch), None
    before = earlier_shifts(prepared, earlier)
    gaps = offsets - (0 if before is None else before)
    orbit = fit_orbit(angles, gaps)
    shifts = np.nan_to_num(orbit.wave(angles) - gaps) / prepared.step
    wanted = before is not None and prepared.shifts != "none" and np.abs(shifts).max() > NEGLIGIBLE_SHIFT
    return np.array([orbit.x, orbit.y]), shifts if wanted else None


def _centroid(image: NDArray[np.floating]) -> NDArray[np.float64]:
    axis = np.arange(len(image)) - (len(image) - 1) / 2
    weight = image.astype(np.float64).clip(0)
    return np.array([weight.sum(0) @ axis, -weight.sum(1) @ axis]) / (weight.sum() or 1)


def _working_image(prepared: Prepared, image: NDArray[np.floating], centre: NDArray[np.float64]) -> NDArray[np.float64]:
    """`image` on the problem's grid and in its units."""
    projections = prepared.layers[:, 0]
    pitch = prepared.field / len(image)
    zoom = prepared.step / pitch
    axis = (np.arange(projections.shape[1]) - (projections.shape[1] - 1) / 2) * zoom
    across = _sampler(len(image), axis + centre[0] / pitch, zoom)
    down = _sampler(len(image), axis - centre[1] / pitch, zoom)
    working = zoom * down @ image.astype(np.float64) @ across.T
    # Every projection sums to the image's mass. Far from that, the start is in other units, as a picture is.
    mass, own_mass = projections.sum(dtype=np.float64) / len(projections), working.sum()
    if own_mass != 0 and not 0.5 < mass / own_mass < 2:
        working *= mass / own_mass
    return working * unit_scale(projections)


def _sampler(size: int, positions: NDArray[np.float64], spacing: float) -> NDArray[np.float64]:
    """(positions, size): the cosine series of a signal, up to what `spacing` can hold, and zero outside it."""
    orders = np.arange(min(size, round(size / spacing)))
    analysis = np.cos(np.pi * np.outer(orders, np.arange(size) + 0.5) / size) * (1 + (orders > 0))[:, None] / size
    synthesis = np.cos(np.pi * np.outer(positions / size + 0.5, orders))
    return (np.abs(positions) <= size / 2)[:, None] * synthesis @ analysis

"""A stack's poses as IMOD keeps them."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomokit.reconstruction import Reconstruction

GIVEN_ANGLES = "given_angles"
"""Their name among the `details` of a stack's result that left out any frame."""

ORDERLY = 2
"""Frames count as ordered if the path of their angles is at most this many times as long as the way from end to end.
Errors of an ordered scan's angles lengthen it a little, and a shuffle many times."""


def write_imod_tables(stem: Path, result: Reconstruction) -> None:
    """`.xf` takes each stored frame to the aligned one, and `.tlt` has its angle. A frame left out gets no change.

    A line of `.xf` is A11 A12 A21 A22 DX DY, for (x′, y′) = A·(x, y) + (DX, DY). There x is the column and y the row,
    both counted from the frame's centre.
    """
    geometry = result.geometry
    scales = np.nan_to_num(geometry.scales.numpy() / result.zoom, nan=1)
    # With x + iy for a place, A is a product with one complex number.
    turns = np.exp(1j * np.nan_to_num(geometry.slants.numpy())) / scales
    moves = -turns * (np.nan_to_num(geometry.shifts.numpy()) @ [1, 1j])
    table = np.column_stack([turns.real, -turns.imag, turns.imag, turns.real, moves.real, moves.imag])
    np.savetxt(stem.with_suffix(".xf"), table + 0.0, ["%12.7f"] * 4 + ["%12.3f"] * 2, delimiter="")
    angles = np.where(np.isfinite(result.angles), result.angles, result.details.get(GIVEN_ANGLES, np.nan))
    np.savetxt(stem.with_suffix(".tlt"), np.degrees(_tilts(angles)), "%8.2f")


def exclude_list(result: Reconstruction) -> str:
    """The frames that were left out, as IMOD's EXCLUDELIST takes them: counted from 1, as in `3,7-9`."""
    numbers = np.flatnonzero(~np.isfinite(result.angles)) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs if len(run))


def _tilts(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Within half a turn of their middle, so that a tilt series runs through zero.

    IMOD needs a number for a frame that has no angle. If the frames are in the order of their angles, it gets the one
    that its neighbours imply. Otherwise nothing is known of it, and it gets the middle.
    """
    known, middle = np.isfinite(angles), np.angle(np.nansum(np.exp(1j * angles)))
    numbers, path = np.flatnonzero(known), np.unwrap(angles[known])
    steps = np.diff(path) / np.diff(numbers)
    if len(steps) and np.sum(np.abs(steps)) <= ORDERLY * abs(steps.sum()):
        every = np.arange(len(angles))
        beyond = every - every.clip(numbers[0], numbers[-1])
        angles = np.interp(every, numbers, path) + np.median(steps) * beyond
    return middle + np.nan_to_num(np.angle(np.exp(1j * (angles - middle))))

"""A stack's poses as IMOD keeps them."""

from pathlib import Path

import numpy as np

from tomokit.result import Result


def write_imod_tables(stem: Path, result: Result) -> None:
    """`.xf` takes each stored frame to the aligned one, and `.tlt` has its angle. A frame left out gets no change.

    A line of `.xf` is A11 A12 A21 A22 DX DY, for (x′, y′) = A·(x, y) + (DX, DY). There x is the column and y the row,
    both counted from the frame's centre.
    """
    nothing = np.zeros(len(result.angles))
    slants, shifts, heights = (
        nothing if each is None else np.nan_to_num(each) for each in (result.slants, result.shifts, result.heights)
    )
    cos, sin = np.cos(slants), np.sin(slants)
    table = np.column_stack([cos, -sin, sin, cos, -shifts, -heights]) + 0.0
    np.savetxt(stem.with_suffix(".xf"), table, ["%12.7f"] * 4 + ["%12.3f"] * 2, delimiter="")
    # Within half a turn of their middle, so that a tilt series runs through zero.
    turns = np.exp(1j * result.angles)
    middle = np.angle(np.nansum(turns))
    np.savetxt(
        stem.with_suffix(".tlt"), np.degrees(np.nan_to_num(middle + np.angle(turns / np.exp(1j * middle)))), "%8.2f"
    )

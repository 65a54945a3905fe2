"""Sinograms as text, one projection to a line."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

import tomokit
from tomokit import InputError, Reader, Scan
from tomokit_formats.files import refuse_member
from tomokit_formats.units import AngleOptions, recorded_angles

ANGLE_HEADING = re.compile(r"((rotation|view|tilt|projection)[ _])?(angle|theta|θ|deg|rad)\D*")


class TextOptions(AngleOptions):
    decimal: Literal["auto", "point", "comma"] = "auto"
    """The decimal mark."""


class Text(Reader):
    """A sinogram as CSV or other text, perhaps with headings and a column of angles."""

    name = "text"
    options_type = TextOptions

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".asc")

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        table = tomokit.read_table(path, self.options.decimal)
        values, angles, notes = table.values, None, []
        if 1 in values.shape:
            raise InputError(
                f"{path} holds one list of {values.size} numbers, and may be cut short. "
                "Give a sinogram, with a line for each projection and a column for each pixel."
            )
        if _is_ruler(values[0, 1:]):
            values = values[1:]
            notes.append("The first line numbers the columns, and is skipped.")
        headed = [column for column, name in enumerate(table.names) if ANGLE_HEADING.fullmatch(name)]
        if len(headed) == 1:
            column = headed[0]
            angles, note = recorded_angles(f"column {column + 1}", values[:, column], table.names[column], self.options)
            values = np.delete(values, headed, 1)
            notes.append(note)
        if _starts_with_labels(values):
            values = values[:, 1:]
            notes.append("The first column only labels the lines, and is skipped. Head it `angle` if it holds those.")
        return Scan(frames=values, angles=angles, notes=tuple(notes))


def _starts_with_labels(values: NDArray[np.float64]) -> bool:
    """Whether the first column is no detector pixel: one would rise and fall with its neighbours."""
    corner = values[np.isfinite(values[:, :5]).all(1), :5]
    if min(corner.shape) < 5:
        return False
    first, *others = np.diff(corner).std(0)
    return bool(first > 1e-6 * np.abs(corner).max() and (_is_ruler(values[:, 0]) or first > 10 * max(others)))


def _is_ruler(values: NDArray[np.float64]) -> bool:
    """Whether `values` rise in equal steps, as labels do and measurements do not."""
    steps = np.diff(values)
    return len(steps) > 4 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0)

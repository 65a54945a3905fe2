"""Any stored array seen as (projections, rows, columns), and read only as it is sliced."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Frames
from tomokit.reading.faults import blamed_on

Axes = tuple[int, int | None, int]
"""The stored axes that count projections, rows (None for a single one) and columns."""


@dataclass(frozen=True)
class Arranged:
    """`stored` with its axes in our order. All of its other axes have length one."""

    stored: Frames
    axes: Axes
    origin: str

    sideways: bool = False
    """Whether the rows and the columns were swapped because the values suggested it."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else int(self.stored.shape[axis]) for axis in self.axes)

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The shape of the pieces that must be unpacked whole, if `stored` names one as HDF5, Zarr and Dask do."""
        chunks = getattr(self.stored, "chunks", None)
        return chunks and tuple(1 if axis is None else int(np.max(chunks[axis])) for axis in self.axes)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        spans, rest = split_index(index, self.shape)
        wanted = dict(zip(self.axes, spans, strict=True))
        with blamed_on(self.origin):
            values = np.asarray(
                self.stored[tuple(wanted.get(axis, slice(1)) for axis in range(len(self.stored.shape)))]
            )
        if values.dtype.kind not in "buif":
            cure = "Give their phase or modulus." if values.dtype.kind == "c" else "Give an array of real numbers."
            raise InputError(f"{self.origin} holds values of type {values.dtype}. {cure}")
        present = [axis for axis in self.axes if axis is not None]
        values = np.moveaxis(values, present, range(len(present)))
        lengths = [len(range(length)[span]) for length, span in zip(self.shape, spans, strict=True)]
        return np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(lengths)[rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self[:], dtype)


def split_index(index: Any, shape: tuple[int, ...]) -> tuple[list[slice], tuple[Any, ...]]:
    """A NumPy index as forward slices, which any file can serve, and the index to apply to what they give."""
    parts = list(index) if isinstance(index, tuple) else [index]
    gap = next((place for place, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[gap : gap + 1] = [slice(None)] * (len(shape) - len(parts) + (gap < len(parts)))
    spans, rest = [], []
    for part, length in zip(parts, shape, strict=True):
        if isinstance(part, slice) and (part.step or 1) > 0:
            spans.append(slice(*part.indices(length)))
            rest.append(slice(None))
        else:
            chosen: Any = np.arange(length)[part]
            first, last = (int(chosen.min()), int(chosen.max())) if chosen.size else (0, -1)
            spans.append(slice(first, last + 1, 1))
            rest.append(chosen - first)
    return spans, tuple(rest)

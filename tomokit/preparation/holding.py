"""Where the chosen rows are kept while they are read again and again: by projection at first, and then by row."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Frames
from tomokit.reading.arranged import Arranged

HELD_VALUES = 2**25
"""Up to this many values are read once and held in memory. More are streamed."""

TILE_VALUES = 2**22
"""How much is unpacked at a time, unless the file's chunks are larger."""


def hold(frames: Arranged, rows: range) -> tuple[Frames, list[str]]:
    """(projections, `rows`, columns), quick to slice along either of the first two axes, and how that was done."""
    chosen = _Rows(frames, rows)
    if math.prod(chosen.shape) <= HELD_VALUES:
        return chosen[:, :], []
    if frames.chunks is None:
        return chosen, ["Storage: read from the file in pieces."]
    # Each slab of rows would otherwise unpack every chunk again, in a time that grows with the square of the rows.
    dtype, folder = chosen[:1, :1].dtype, tempfile.gettempdir()
    size = math.prod(chosen.shape) * dtype.itemsize
    if size < shutil.disk_usage(folder).free / 2:
        with suppress(OSError):
            return _Unpacked(chosen, dtype, frames.chunks), [
                f"Storage: unpacked to {size / 1e9:.1f} GB in {folder} while it is in use (TMPDIR)."
            ]
    return chosen, [f"Storage: read slowly, as {folder} has no room to unpack {size / 1e9:.1f} GB (TMPDIR)."]


@dataclass(frozen=True)
class _Rows:
    frames: Frames
    rows: range

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.frames.shape[0], len(self.rows), self.frames.shape[2]

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray[Any]:
        span = self.rows[index[1]]
        return self.frames[index[0], span.start : span.stop]


class _Unpacked:
    """A plain copy in a temporary file with no name, so that not even a kill leaves it behind."""

    def __init__(self, source: _Rows, dtype: np.dtype[Any], chunks: tuple[int, ...]) -> None:
        self.shape, self.dtype = source.shape, dtype
        self.file = tempfile.TemporaryFile(prefix="tomokit-")  # noqa: SIM115  (closed with this object)
        weakref.finalize(self, self.file.close)
        count, rows, width = self.shape
        height = min(rows, chunks[1] * max(1, TILE_VALUES // (chunks[0] * chunks[1] * width)))
        length = chunks[0] * max(1, TILE_VALUES // (chunks[0] * height * width))
        # A file that is one great chunk must not make a tile that is larger than memory.
        length = min(length, max(1, 4 * HELD_VALUES // (height * width)))
        for first, top in product(range(0, count, length), range(0, rows, height)):
            tile = np.ascontiguousarray(source[first : first + length, top : top + height])
            for run in self._runs(tile, first, top):
                self.file.write(run)
        self.file.flush()

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray[Any]:
        projections, rows = (range(length)[span] for length, span in zip(self.shape, index, strict=False))
        values = np.empty((len(projections), len(rows), self.shape[2]), self.dtype)
        for run in self._runs(values, projections.start, rows.start):
            self.file.readinto(run)
        return values

    def _runs(self, tile: NDArray[Any], first: int, top: int) -> Iterator[memoryview]:
        """Each part of `tile` that is in one piece in the file, which is moved to its place meanwhile."""
        _, rows, width = self.shape
        for number, run in enumerate([tile] if tile.shape[1] == rows else tile, first):
            self.file.seek((number * rows + top) * width * self.dtype.itemsize)
            yield run.data

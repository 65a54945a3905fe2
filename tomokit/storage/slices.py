"""Where a volume's slices gather while it is being reconstructed."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.reading import check_memory


class SlicesInMemory:
    """A volume that fills from its first slice on."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        check_memory(4 * math.prod(shape), "The volume", "Give an `output` folder, where it is written slab by slab.")
        self.volume = np.empty(shape, np.float32)
        self.done = 0

    def append(self, slab: NDArray[np.float32]) -> None:
        self.volume[self.done : self.done + len(slab)] = slab
        self.done += len(slab)


class SlicesOnDisk:
    """The same in a file of bare float32. Its length says how far it got, so a kill loses only one slab."""

    def __init__(self, path: Path, shape: tuple[int, int, int]) -> None:
        self.path, self.shape = path, shape
        self._slice_bytes = 4 * shape[1] * shape[2]
        path.touch()
        self.done = path.stat().st_size // self._slice_bytes

    @property
    def volume(self) -> "SlicesOnDisk":
        return self

    def append(self, slab: NDArray[np.float32]) -> None:
        with self.path.open("rb+") as file:
            file.seek(self.done * self._slice_bytes)
            file.write(slab.astype("<f4").tobytes())
        self.done += len(slab)

    def clear(self) -> None:
        """On the disk too, or a later run would take the file's length for work done."""
        self.path.write_bytes(b"")
        self.done = 0

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        # A new map for each read, or every page ever read would count as this process's memory.
        return np.array(np.memmap(self.path, "<f4", "r", shape=self.shape)[index])


class FewSlices:
    """Only the slices at some `rows`, for a first look. The nearest of them stands for any other."""

    def __init__(self, shape: tuple[int, int, int], rows: list[int]) -> None:
        self.shape, self.rows, self.done = shape, rows, 0
        self.held = np.empty((len(rows), *shape[1:]), np.float32)

    @property
    def volume(self) -> "FewSlices":
        return self

    def append(self, slab: NDArray[np.float32]) -> None:
        self.held[self.done : self.done + len(slab)] = slab
        self.done += len(slab)

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        return self.held[np.abs(np.asarray(np.arange(self.shape[0])[index])[..., None] - self.rows).argmin(-1)]


Slices = SlicesInMemory | SlicesOnDisk | FewSlices


def pending_slabs(slices: Slices, rows: int, height: int) -> list[range]:
    """The rows of each slab that `slices` still lacks. A slab that was cut short is made anew."""
    if isinstance(slices, FewSlices):
        return [range(row, row + 1) for row in slices.rows]
    slices.done -= slices.done % height if slices.done < rows else 0
    return [range(first, min(rows, first + height)) for first in range(slices.done, rows, height)]

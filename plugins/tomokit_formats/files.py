"""What binary formats share: a signature, and arrays that stay on disk until they are sliced."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, check_memory


def head(path: Path, length: int) -> bytes:
    """The first bytes of a file, and none of a folder."""
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(length)


def refuse_member(path: Path, member: str | None) -> None:
    if member is not None:
        raise InputError(f"{path} holds one array, with no name. Leave out ':{member}'.")


def check_fits(path: Path, size: int) -> None:
    """Refuse to load `size` bytes whole if they would crowd the memory."""
    check_memory(2 * size, f"Loading what {path} holds in one piece", "Save less, or save it as HDF5 or .npy.")


@dataclass(frozen=True)
class RawFrames:
    """An uncompressed array in a file. It is mapped anew for each slice, so that no pages stay resident."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"

    def __post_init__(self) -> None:
        if self.dtype.hasobject:
            raise InputError(f"{self.path} holds pickled Python objects, which are never loaded. Save plain numbers.")
        needed, present = self.offset + math.prod(self.shape) * self.dtype.itemsize, self.path.stat().st_size
        if needed > present or min(self.shape, default=0) < 0:
            raise InputError(
                f"{self.path} is cut short or damaged: its header promises shape {self.shape} in {needed:,} bytes, "
                f"and it has {present:,}. Copy or export it again."
            )

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[index])

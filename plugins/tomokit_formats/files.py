"""What binary formats share: a signature, and arrays that stay on disk until they are sliced."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tomokit import Frames, InputError, check_memory

WINDOW_BYTES = 2**26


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


def spans_of(index: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """One slice for each axis. Readers' frames take forward slices only."""
    return (*(index if isinstance(index, tuple) else [index]), *[slice(None)] * len(shape))[: len(shape)]


@dataclass(frozen=True)
class RawFrames:
    """An uncompressed array in a file. It is mapped a window at a time, so it may be larger than memory."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"

    def __post_init__(self) -> None:
        if self.dtype.hasobject:
            raise InputError(f"{self.path} holds pickled Python objects, which are never loaded. Save plain numbers.")
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        present = self.path.stat().st_size
        if needed > present or min(self.shape, default=0) < 0:
            raise InputError(
                f"{self.path} is cut short or damaged: its header promises shape {self.shape} in {needed:,} bytes, "
                f"and it has {present:,}. Copy or export it again."
            )

    def __getitem__(self, index: Any) -> NDArray[Any]:
        spans = spans_of(index, self.shape)
        way = 1 if self.order == "C" else -1
        (outer, *inner), (length, *layer) = spans[::way], self.shape[::way]
        values = np.empty(
            [len(range(side)[span]) for side, span in zip(self.shape, spans, strict=True)][::way], self.dtype
        )
        wanted, layer_bytes = range(length)[outer], math.prod(layer) * self.dtype.itemsize
        count = max(1, WINDOW_BYTES // (layer_bytes * wanted.step or 1))
        for first in range(0, len(wanted) if values.size else 0, count):
            part = wanted[first : first + count]
            start, shape = self.offset + part[0] * layer_bytes, (part[-1] + 1 - part[0], *layer)
            window = np.memmap(self.path, self.dtype, "r", start, shape)
            values[first : first + count] = window[:: part.step, *inner]
        return values if way == 1 else values.T


class Joined:
    """Stacks end to end, or those of their frames that `picks` numbers. They are read in unbroken runs."""

    def __init__(self, parts: Sequence[Frames], picks: NDArray[np.intp] | None = None) -> None:
        self.parts, self.starts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.picks = range(self.starts[-1]) if picks is None else picks
        self.shape, self.chunks = (len(self.picks), *parts[0].shape[1:]), getattr(parts[0], "chunks", None)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        first, *rest = spans_of(index, self.shape)
        picks, step = np.asarray(self.picks[first], int), first.step or 1
        owners = np.searchsorted(self.starts, picks, "right") - 1
        breaks = np.flatnonzero((np.diff(picks) != step) | (np.diff(owners) != 0)) + 1
        runs = zip(np.split(owners, breaks), np.split(picks - self.starts[owners], breaks), strict=True)
        pieces = [self.parts[owner[0]][run[0] : run[-1] + 1 : step, *rest] for owner, run in runs if len(run)]
        return np.concatenate(pieces or [self.parts[0][:0, *rest]])


class Converted:
    """Frames whose stored numbers stand for others."""

    def __init__(self, stored: Frames, convert: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        self.stored, self.convert = stored, convert
        self.shape, self.chunks = stored.shape, getattr(stored, "chunks", None)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return self.convert(self.stored[index])

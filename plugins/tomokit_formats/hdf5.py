"""Any HDF5 file, and what the formats built on HDF5 share."""

import math
import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Scan
from tomokit_formats.containers import AngleOptions, scan_among
from tomokit_formats.files import check_fits, head
from tomokit_formats.hdf5_text import text
from tomokit_formats.units import in_metres


class Hdf5(Reader):
    """Any HDF5 file: its one fitting array, or the one named as in file.h5:/path."""

    name = "hdf5"
    options_type = AngleOptions

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and head(path, 6) != b"MATLAB" and h5py.is_hdf5(path)

    def read(self, path: Path, member: str | None) -> Scan:
        with open_file(path) as file:
            shapes = numeric_shapes(file)
            if member and isinstance(linked := file.get(member), h5py.Dataset):
                shapes["/" + member.strip("/")] = linked.shape or ()
            return scan_among(
                path,
                shapes,
                lambda name: Hdf5Frames.of(path, file, name),
                member,
                self.options,
                lambda name: f"{name} {text(file[name], 'units')}",
            )


@dataclass(frozen=True)
class Hdf5Frames:
    """A dataset, read as it is sliced. The file is open only meanwhile."""

    path: Path
    name: str
    shape: tuple[int, ...]

    order: tuple[int, ...]
    """The stored axis behind each of these frames' axes."""

    chunks: tuple[int, ...] | None
    """The shape of the pieces that are unpacked whole, if there are such."""

    @classmethod
    def of(cls, path: Path, file: h5py.File, name: str, order: tuple[int, ...] | None = None) -> "Hdf5Frames":
        dataset = file.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            raise InputError(f"{path} has no array {name}, or links to a file that is missing. Restore it.")
        order = order or tuple(range(dataset.ndim))
        if dataset.is_virtual:
            _check_sources(dataset)
        # What a virtual dataset joins is mostly packed frame by frame.
        chunks = (1, *dataset.shape[1:]) if dataset.is_virtual else dataset.chunks
        shape = tuple(dataset.shape[axis] for axis in order)
        return cls(path.absolute(), name, shape, order, chunks and tuple(chunks[axis] for axis in order))

    def __getitem__(self, index: Any) -> NDArray[Any]:
        """`index` holds slices only."""
        spans = index if isinstance(index, tuple) else (index,)
        wanted = dict(zip(self.order, spans, strict=False))
        with open_file(self.path) as file:
            dataset = file[self.name]
            if dataset.id.get_create_plist().get_nfilters() or dataset.is_virtual:
                import_module("hdf5plugin")  # Registers Blosc, LZ4, Zstandard, bitshuffle and others.
                del dataset
                dataset = file[self.name]
            values = dataset[tuple(wanted.get(axis, slice(None)) for axis in range(dataset.ndim))]
        return np.transpose(values, self.order)

    def whole(self) -> NDArray[Any]:
        check_fits(self.path, 4 * math.prod(self.shape))
        return self[()]


def _check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 silently gives zeros for the part of a virtual dataset whose file is missing."""
    holder = Path(dataset.file.filename)
    for name in {source.file_name for source in dataset.virtual_sources()}:
        places = (Path(name), holder.parent / name, holder.parent / Path(name).name)
        if not ("%" in name or "HDF5_VDS_PREFIX" in os.environ or any(place.exists() for place in places)):
            raise InputError(f"{holder} takes its frames from {name}, which is missing. Copy that file too.")


def open_file(path: Path) -> h5py.File:
    # With no lock, files on read-only and network file systems open too. But HDF5 refuses a file that
    # this process holds open already unless the settings match.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


def numeric_shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """The shape of every array of numbers, by its full name."""
    shapes = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "buifc":
            shapes[f"/{name}"] = item.shape

    file.visititems(note)
    return shapes


def metres(length: Any) -> float | None:
    """A dataset's length in metres, if it has a unit that is known."""
    if not isinstance(length, h5py.Dataset) or not length.size or length.dtype.kind not in "uif":
        return None
    return in_metres(float(np.ravel(length[()])[0]), text(length, "units"))

"""An HDF5 dataset as frames, wherever its values are kept.

HDF5 gives zeros, with no error, for a virtual dataset's missing source and past the end of an external file.
"""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from tomokit import InputError
from tomokit_formats.files import spans_of

DEEPEST_NESTING = 8


def open_file(path: Path) -> h5py.File:
    import_module("hdf5plugin")  # Registers Blosc, LZ4, Zstandard, bitshuffle and others.
    # With no lock, files on read-only and network file systems open too. But HDF5 refuses a file that
    # this process holds open already unless the settings match.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


class Hdf5Frames:
    """Read as it is sliced. The file is open only meanwhile. MATLAB's axes are `reverse`d."""

    def __init__(self, path: Path, name: str, reverse: bool = False) -> None:
        self.path, self.name, self.way = path.absolute(), name, -1 if reverse else 1
        with open_file(path) as file:
            dataset = _checked(file, name)
            # What a virtual dataset joins is mostly packed frame by frame.
            chunks = (1, *dataset.shape[1:]) if dataset.is_virtual else dataset.chunks
            self.shape, self.chunks = dataset.shape[:: self.way], chunks and chunks[:: self.way]
            self.is_unwritten = not (dataset.is_virtual or dataset.external or dataset.id.get_storage_size())
            self.raw_folder = dataset.external and _folder_with(dataset, dataset.external[0][0], "EXTFILE")

    def __getitem__(self, index: Any) -> NDArray[Any]:
        with open_file(self.path) as file:
            access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
            if self.raw_folder:  # HDF5 would look only in the working folder.
                access.set_efile_prefix(bytes(self.raw_folder))
            dataset = h5py.Dataset(h5py.h5d.open(file.id, self.name.encode(), access))
            values = dataset[spans_of(index, self.shape)[:: self.way]]
        return values if self.way == 1 else values.T


def _checked(file: h5py.File, name: str, depth: int = 0) -> h5py.Dataset:
    if not isinstance(dataset := file.get(name), h5py.Dataset) or dataset.shape is None:
        link = file.get(name, getlink=True)
        target = "".join(f" {getattr(link, part)}" for part in ("filename", "path") if hasattr(link, part))
        raise InputError(
            f"{file.filename} has no array {name}{target and f': its link to{target} is broken'}. Restore it."
        )
    if depth > DEEPEST_NESTING:
        raise InputError(f"The virtual dataset {name} in {file.filename} is among its own sources. Export it again.")
    layout = dataset.id.get_create_plist()
    for number in (layout.get_filter(place)[0] for place in range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{name} in {file.filename} needs HDF5 filter number {number}, which is not installed. "
                "Set HDF5_PLUGIN_PATH to the folder of its plugin, or save the data with gzip."
            )
    remaining = dataset.nbytes
    for raw, offset, size in dataset.external or ():
        if (_folder_with(dataset, raw, "EXTFILE") / raw).stat().st_size < offset + min(size, remaining):
            raise InputError(f"{raw}, which holds the values of {file.filename}, is cut short. Copy it again.")
        remaining -= min(size, remaining)
    sources = {(each.file_name, each.dset_name) for each in dataset.virtual_sources()} if dataset.is_virtual else ()
    for source, inner in sorted(sources):
        if source == ".":
            _checked(dataset.file, inner, depth + 1)
        elif "%b" not in source + inner:  # A pattern stands for however many files there are.
            source = source.replace("%%", "%")
            source = Path(source).name if Path(source).is_absolute() and not Path(source).exists() else source
            with open_file(_folder_with(dataset, source, "VDS") / source) as other:
                _checked(other, inner, depth + 1)
    return dataset


def _folder_with(dataset: h5py.Dataset, name: str, kind: str) -> Path:
    """Where the file `name` is found, of the places that HDF5 tries for a virtual dataset, in its order."""
    holder = Path(dataset.file.filename).absolute()
    prefixes = os.environ.get(f"HDF5_{kind}_PREFIX", "").replace("${ORIGIN}", f"{holder.parent}/").split(os.pathsep)
    for folder in (*map(Path, filter(None, prefixes)), holder.parent, Path.cwd(), holder.resolve().parent):
        if (folder / name).is_file():
            return folder
    raise InputError(f"{holder} takes its values from {name}, which is missing. Copy that file too.")

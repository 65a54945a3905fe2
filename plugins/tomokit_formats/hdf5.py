"""Any HDF5 file, and what the formats built on HDF5 share."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from tomokit_formats.containers import Container, Member, nexus_angles, role_of
from tomokit_formats.files import Joined, head
from tomokit_formats.hdf5_frames import Hdf5Frames, open_file
from tomokit_formats.hdf5_text import text
from tomokit_formats.units import in_metres


class Hdf5(Container):
    """Any HDF5 file: its one fitting array, or the one named as in file.h5:/path."""

    name = "hdf5"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and head(path, 6) != b"MATLAB" and h5py.is_hdf5(path)

    def members(self, path: Path, wanted: str | None) -> dict[str, Member]:
        wanted = wanted and f"/{wanted.strip('/')}"
        with open_file(path) as file:
            if wanted and wanted in file:
                found = list(_walk(file, wanted.rpartition("/")[0], None))
                if (angles := nexus_angles(wanted)) and angles in file:
                    found[:0] = (pair for pair in _walk(file, angles.rpartition("/")[0], None) if pair[0] == angles)
            else:
                found = _without_aliases(list(_walk(file, "", {file["/"].id})))
            members = {name: _member(path, name, item.shape if item else ()) for name, item in found}
        # A Dectris master file links to the scan's parts as data_000001 and so on.
        parts = sorted(name for name in members if re.search(r"/data/data_\d{6}$", name))
        for name in [] if wanted in members else [name for name in members if not members[name].shape]:
            if name in parts or role_of(name) == "frames":
                members[name].load()  # Names the broken link, before another array is taken for the scan.
        if parts and wanted not in members:
            frames = Joined([members.pop(name).load() for name in parts])
            members.setdefault(parts[0][:-7], Member(frames.shape, lambda: frames))
        return members


def _member(path: Path, name: str, shape: tuple[int, ...]) -> Member:
    def attribute(key: str) -> str:
        with open_file(path) as file:
            return text(file.get(name), key)

    return Member(shape, partial(Hdf5Frames, path, name), attribute)


def _walk(file: h5py.File, group: str, seen: set[Any] | None) -> Iterator[tuple[str, h5py.Dataset | None]]:
    """The arrays of numbers, through links too, and None for a broken link. With groups `seen`, subgroups as well."""
    for name in (f"{group}/{key}" for key in file[group or "/"]):
        item = file.get(name)
        if item is None or (isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "buifc"):
            yield name, item
        elif isinstance(item, h5py.Group) and seen is not None and item.id not in seen:
            seen.add(item.id)
            yield from _walk(file, name, seen)


def _without_aliases(found: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Of several names for one scan, the one that is most telling and has the most companions."""
    groups = [name.rpartition("/")[0] for name, _ in found if role_of(name)]
    ranked = sorted(found, key=lambda pair: (bool(role_of(pair[0])), groups.count(pair[0].rpartition("/")[0])))
    best = {item.id: name for name, item in ranked if item}
    return [
        (name, item)
        for name, item in found
        if not item or best[item.id] == name or role_of(name) not in (None, "frames")
    ]


def metres(group: h5py.Group, *names: str) -> float | None:
    """The size of the first of these lengths that has a known unit. Of (x, y, z) it is z, which is along the beam."""
    found = [item for item in map(group.get, names) if isinstance(item, h5py.Dataset) and item.dtype.kind in "uif"]
    sizes = (in_metres(abs(float(item[(-1,) * item.ndim])), text(item, "units")) for item in found if item.size)
    return next(filter(None, sizes), None)

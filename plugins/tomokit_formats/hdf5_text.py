"""Strings in HDF5 files, read so that a damaged file cannot hang the process.

Strings of variable length live in a "global heap". The HDF5 library loops for ever, beyond the reach of
Ctrl-C, on a heap whose entries do not add up. So each heap is checked on its way from the disk.
"""

import io
import struct
from typing import Any

import h5py
import numpy as np

ENTRY = struct.Struct("<H6xQ")
"""An entry's number and length. The heap's own header is as long, and has the heap's length in the same place."""


def text(item: h5py.HLObject | None, attribute: str | None = None) -> str:
    """The string in a dataset, or in an attribute of `item`, in any of its forms. "" if there is none."""
    if item is None or not (attribute in item.attrs if attribute else isinstance(item, h5py.Dataset)):
        return ""
    with _CheckedFile(item.file.filename) as stream, h5py.File(stream, "r") as file:
        same = file[item.ref]  # By its address, as its name may be that of a link in another file.
        value = same.attrs[attribute] if attribute else same[()]
    parts = np.ravel(value).tolist()
    return ":".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts).strip()


class _CheckedFile(io.FileIO):
    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        header = self.read(ENTRY.size)
        if header.startswith(b"GCOL\x01"):
            _check_heap(self.read(min(ENTRY.unpack(header)[1] - ENTRY.size, 2**26)))
        self.seek(start)
        return super().readinto(buffer)


def _check_heap(entries: bytes) -> None:
    place = 0
    while place + ENTRY.size <= len(entries):
        number, length = ENTRY.unpack_from(entries, place)
        # Entry 0 is the free space, whose length counts its header too.
        step = ENTRY.size + 8 * -(-length // 8) if number else length
        if step == 0 or place + step > len(entries):
            raise OSError("its store of strings is broken")
        place += step

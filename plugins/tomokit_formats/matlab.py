"""MATLAB files. Arrays have the shape that MATLAB shows, whichever version stored them."""

from functools import partial
from pathlib import Path

import h5py

from tomokit_formats.containers import Container, Member
from tomokit_formats.files import head
from tomokit_formats.hdf5 import Hdf5
from tomokit_formats.hdf5_frames import Hdf5Frames
from tomokit_formats.matlab5 import arrays_in

NUMERIC = {"", "double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


class Matlab(Container):
    """MATLAB v5 to v7.3 (.mat): its one fitting variable, or the one named as in file.mat:name."""

    name = "matlab"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return head(path, 6) == b"MATLAB"

    def members(self, path: Path, wanted: str | None) -> dict[str, Member]:
        if not h5py.is_hdf5(path):
            arrays = arrays_in(path.absolute())
            return {name: Member(arrays[name].shape, partial(arrays.__getitem__, name)) for name in arrays if name}
        return {
            name[1:]: Member(member.shape[::-1], partial(Hdf5Frames, path, name, reverse=True))
            for name, member in Hdf5().members(path, None).items()
            # In place of an empty array, its shape is stored.
            if name[1] != "#"
            and member.attribute("MATLAB_class") in NUMERIC
            and member.attribute("MATLAB_empty") != "1"
        }

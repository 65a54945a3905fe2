"""MATLAB files. Arrays have the shape that MATLAB shows, whichever version stored them."""

from pathlib import Path

import h5py

from tomokit import Reader, Scan
from tomokit_formats.containers import AngleOptions, scan_among
from tomokit_formats.files import head
from tomokit_formats.hdf5 import Hdf5Frames, numeric_shapes, open_file
from tomokit_formats.hdf5_text import text
from tomokit_formats.matlab5 import arrays_in

NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


class Matlab(Reader):
    """MATLAB v5 to v7.3 (.mat): its one fitting variable, or the one named as in file.mat:name."""

    name = "matlab"
    options_type = AngleOptions

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return head(path, 6) == b"MATLAB"

    def read(self, path: Path, member: str | None) -> Scan:
        member = member and member.replace(".", "/")
        return self._read_hdf5(path, member) if h5py.is_hdf5(path) else self._read_v5(path, member)

    def _read_hdf5(self, path: Path, member: str | None) -> Scan:
        with open_file(path) as file:
            shapes = {
                name[1:]: shape[::-1]
                for name, shape in numeric_shapes(file).items()
                if not name.startswith("/#") and (text(file[name], "MATLAB_class") or "double") in NUMERIC
            }

            def load(name: str) -> Hdf5Frames:
                return Hdf5Frames.of(path, file, name, tuple(reversed(range(file[name].ndim))))

            return scan_among(path, shapes, load, member, self.options)

    def _read_v5(self, path: Path, member: str | None) -> Scan:
        arrays = arrays_in(path.absolute())
        shapes = {name: values.shape for name, values in arrays.items() if name}
        return scan_among(path, shapes, arrays.__getitem__, member, self.options)

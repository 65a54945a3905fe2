"""NumPy's own formats. Pickled objects are never loaded."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tomokit import Reader, Scan
from tomokit_formats.containers import AngleOptions, scan_among
from tomokit_formats.files import RawFrames, check_fits, head, refuse_member


class Npy(Reader):
    """One NumPy array (.npy)."""

    name = "npy"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return head(path, 6) == b"\x93NUMPY"

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        with path.open("rb") as stream:
            shape, fortran, dtype = _header(stream)
            return Scan(frames=RawFrames(path.absolute(), stream.tell(), shape, dtype, "F" if fortran else "C"))


class Npz(Reader):
    """An archive of NumPy arrays (.npz)."""

    name = "npz"
    options_type = AngleOptions

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return head(path, 2) == b"PK" and (path.suffix.lower() == ".npz" or b".npy" in head(path, 300))

    def read(self, path: Path, member: str | None) -> Scan:
        with zipfile.ZipFile(path) as archive:
            shapes = {}
            for entry in (entry for entry in archive.namelist() if entry.endswith(".npy")):
                with archive.open(entry) as stream:
                    shape, _, dtype = _header(stream)
                if dtype.kind in "buifc":
                    shapes[entry.removesuffix(".npy")] = shape

            def load(name: str) -> Any:
                check_fits(path, archive.getinfo(f"{name}.npy").file_size)
                with archive.open(f"{name}.npy") as stream:
                    return npy.read_array(stream, allow_pickle=False)

            return scan_among(path, shapes, load, member, self.options)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first_version = npy.read_magic(stream) == (1, 0)
    return npy.read_array_header_1_0(stream) if first_version else npy.read_array_header_2_0(stream)

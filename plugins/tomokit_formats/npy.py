"""NumPy's own formats. Pickled objects are never loaded."""

import io
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tomokit import Reader, Scan
from tomokit_formats.containers import Container, Member
from tomokit_formats.files import RawFrames, check_fits, head, refuse_member

LONGEST_HEADER = 2**16
"""NumPy would allocate whatever length a damaged one claims."""


class Npy(Reader):
    """One NumPy array (.npy)."""

    name = "npy"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return head(path, 6) == b"\x93NUMPY"

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        shape, fortran, dtype = _header(stream := io.BytesIO(head(path, LONGEST_HEADER)))
        return Scan(frames=RawFrames(path.absolute(), stream.tell(), shape, dtype, "F" if fortran else "C"))


class Npz(Container):
    """An archive of NumPy arrays (.npz)."""

    name = "npz"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return head(path, 2) == b"PK" and (path.suffix.lower() == ".npz" or b".npy" in head(path, 300))

    def members(self, path: Path, wanted: str | None) -> dict[str, Member]:
        def load(entry: str) -> Any:
            with zipfile.ZipFile(path) as archive, archive.open(entry) as stream:
                check_fits(path, archive.getinfo(entry).file_size)
                return npy.read_array(stream, allow_pickle=False)

        with zipfile.ZipFile(path) as archive:
            headers = {entry: _header(archive.open(entry)) for entry in archive.namelist() if entry.endswith(".npy")}
        numeric = {entry: shape for entry, (shape, _, dtype) in headers.items() if dtype.kind in "buifc"}
        return {entry.removesuffix(".npy"): Member(shape, partial(load, entry)) for entry, shape in numeric.items()}


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first_version = npy.read_magic(stream) == (1, 0)
    return npy.read_array_header_1_0(stream) if first_version else npy.read_array_header_2_0(stream)

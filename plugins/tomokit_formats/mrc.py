"""MRC, the format of electron microscopy."""

import math
import warnings
from pathlib import Path

import numpy as np

from tomokit import InputError, Reader, Scan
from tomokit_formats.files import RawFrames, head, refuse_member

ANGSTROM = 1e-10


class Mrc(Reader):
    """MRC and MRCS: one sinogram, or one section for each projection."""

    name = "mrc"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        named = path.is_file() and path.suffix.lower() in (".mrc", ".mrcs", ".st", ".ali")
        return named or head(path, 212)[208:] == b"MAP "

    def read(self, path: Path, member: str | None) -> Scan:
        from mrcfile import utils
        from mrcfile.mrcfile import MrcFile

        refuse_member(path, member)
        # Microscopes write headers that break the standard in harmless ways; the size is checked below.
        with warnings.catch_warnings(action="ignore"), MrcFile(path, permissive=True, header_only=True) as file:
            header = file.header
        shape = tuple(int(length) for length in utils.data_shape_from_header(header))
        dtype, offset = utils.data_dtype_from_header(header), header.nbytes + int(header.nsymbt)
        if dtype == "i1" and header.dmax > 127:  # Before 2014, and in IMOD, bytes had no sign.
            dtype = np.dtype("u1")
        frames = RawFrames(path.absolute(), offset, shape[1:] if shape[0] == 1 else shape, dtype)
        if path.stat().st_size - offset >= (math.prod(shape) + shape[-1]) * dtype.itemsize + header.nbytes:
            raise InputError(
                f"{path} is longer than its header's shape {shape} allows. It may be damaged; export it again."
            )
        pitch = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0
        # Writers that know no pixel size leave 0 or 1.
        return Scan(frames=frames, pixel_size=pitch * ANGSTROM if 0 < pitch < math.inf and pitch != 1 else None)

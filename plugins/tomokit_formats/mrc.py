"""MRC, the format of electron microscopy."""

import bz2
import gzip
import math
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import Frames, InputError, Reader, Scan
from tomokit_formats import tilts
from tomokit_formats.files import Converted, RawFrames, check_fits, head, refuse_member

PACKED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
SUFFIXES = {name + packing for name in (".mrc", ".mrcs", ".st", ".ali") for packing in ("", *PACKED)}
HEADER_BYTES, IMOD_STAMP = 1024, 1146047817


class Mrc(Reader):
    """MRC and MRCS: one sinogram, or one section for each projection. An .mdoc stands for its MRC file."""

    name = "mrc"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return (path.is_file() and path.name.lower().endswith((*SUFFIXES, ".mdoc"))) or head(path, 212)[208:] == b"MAP "

    def read(self, path: Path, member: str | None) -> Scan:
        from mrcfile import dtypes, utils

        refuse_member(path, member)
        path, mdoc = tilts.stack_and_mdoc(path, SUFFIXES)
        unpack = PACKED.get(path.suffix.lower())
        with (unpack or open)(path, "rb") as stream:
            if len(start := stream.read(HEADER_BYTES)) < HEADER_BYTES:
                raise InputError(f"{path} is cut short within its header. Copy or export it again.")
            # Microscopes often leave out the mark of byte order. The sizes and the mode are small in the right one.
            order = min("<>", key=lambda order: np.frombuffer(start, f"{order}u4", 4).sum(dtype=float))
            header: Any = np.frombuffer(start, dtypes.HEADER_DTYPE.newbyteorder(order)).view(np.recarray).reshape(())
            if header.mode not in (0, 1, 2, 4, 6, 12):
                raise InputError(f"{path} has MRC mode {header.mode}, which is not read. Save it in mode 0, 1, 2 or 6.")
            shape = tuple(int(length) for length in utils.data_shape_from_header(header))
            shape, dtype = shape[shape[0] == 1 :], utils.dtype_from_mode(header.mode).newbyteorder(order)
            offset, size = HEADER_BYTES + abs(int(header.nsymbt)), math.prod(shape) * dtype.itemsize
            if unpack:
                check_fits(path, offset + size)
                extended = _unpacked(stream, offset - HEADER_BYTES)
                frames: Frames = np.frombuffer(_unpacked(stream, size), dtype).reshape(shape)
            else:
                frames, extended = RawFrames(path.absolute(), offset, shape, dtype), stream.read(offset - HEADER_BYTES)
                stream.seek(offset + size)
            if len(stream.read(spare := shape[-1] * dtype.itemsize + HEADER_BYTES)) == spare:
                raise InputError(f"{path} is longer than its header's shape {shape} allows. It may be damaged.")
        if dtype == "i1":
            frames = _meant_bytes(frames, header, *np.frombuffer(start, f"{order}i4", 2, 152))
        return Scan(
            frames=frames, axes="theta" if len(shape) == 3 else None, **tilts.geometry(header, extended, order, mdoc)
        )

    def array(self, path: Path, member: str | None) -> tuple[NDArray[Any], str] | None:
        return (tilts.read_mdoc(path)["angles"], "degrees") if path.suffix.lower() == ".mdoc" else None


def _unpacked(stream: Any, size: int) -> bytes:
    """In pieces, as one read would allocate all that a damaged header promises."""
    pieces = (stream.read(min(2**22, size - start)) for start in range(0, size, 2**22))
    return b"".join(takewhile(bool, pieces))


def _meant_bytes(frames: Frames, header: Any, stamp: int, flags: int) -> Frames:
    """Bytes have a sign since 2014, and had none before. IMOD's signed ones stand for 0 to 255, less 128."""
    if stamp == IMOD_STAMP:
        return Converted(frames, lambda values: values.view("u1") ^ np.uint8(128 * (flags & 1)))
    unsigned = header.dmax > 127
    if not header.dmin < header.dmax:  # With no statistics, the right reading is the one that does not wrap round.
        sample = frames[:: 1 + frames.shape[0] // 4, :: 1 + frames.shape[1] // 64]
        unsigned = np.abs(np.diff(sample.view("u1").astype(int))).sum() < np.abs(np.diff(sample.astype(int))).sum()
    return Converted(frames, lambda values: values.view("u1")) if unsigned else frames

"""The numeric arrays of a MATLAB file of version 5 to 7.

SciPy reads these too, but crashes the interpreter on some damaged files, and cannot leave an array on disk.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit_formats.files import RawFrames, check_fits

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
STRUCTURE, NUMERIC_CLASSES, COMPLEX_OR_LOGICAL = 2, range(6, 16), 0xA00

Bytes = NDArray[np.uint8]


def arrays_in(path: Path) -> dict[str, Any]:
    """The real arrays by name. A structure's fields are named structure/field."""
    content = np.memmap(path, np.uint8, "r")
    order = {b"IM": "<", b"MI": ">"}.get(content[HEADER_BYTES - 2 : HEADER_BYTES].tobytes())
    if order is None:
        raise ValueError("its header is broken")
    arrays: dict[str, Any] = {}
    for kind, body in _elements(content[HEADER_BYTES:], order):
        if kind == COMPRESSED:
            check_fits(path, struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096].data, 8))[1])
            arrays |= _arrays(next(_elements(np.frombuffer(zlib.decompress(body.data), np.uint8), order))[1], order)
        elif kind == MATRIX:
            for name, view in _arrays(body, order):
                arrays[name] = RawFrames(path, view.ctypes.data - content.ctypes.data, view.shape, view.dtype, "F")
    return arrays


def _elements(content: Bytes, order: str) -> Iterator[tuple[int, Bytes]]:
    """Each element's type and body."""
    place = 0
    while place < len(content):
        kind, length = struct.unpack(f"{order}II", content[place : place + 8].tobytes())
        start, end = place + 8, place + 8 + (length if kind == COMPRESSED else 8 * math.ceil(length / 8))
        if kind >> 16:  # A body of up to four bytes shares the tag's eight.
            kind, length, start, end = kind & 0xFFFF, kind >> 16, place + 4, place + 8
        if start + length > min(end, len(content)):
            raise ValueError("a variable ends early")
        yield kind, content[start : start + length]
        place = end


def _arrays(matrix: Bytes, order: str, name: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    parts = _elements(matrix, order)
    flags = int(next(parts)[1].view(f"{order}u4")[0]) if len(matrix) else 0
    if flags & COMPLEX_OR_LOGICAL or flags & 0xFF not in (STRUCTURE, *NUMERIC_CLASSES):
        return
    shape = next(parts)[1].view(f"{order}i4").tolist()
    name += next(parts)[1].tobytes().decode()
    if flags & 0xFF != STRUCTURE:
        kind, body = next(parts)
        if kind not in STORED_TYPES:
            raise ValueError(f"the variable {name} is of no known type")
        yield name, body.view(order + STORED_TYPES[kind]).reshape(shape, order="F")
    elif shape == [1, 1]:
        length = int(next(parts)[1].view(f"{order}i4")[0])
        for field, (_, body) in zip(next(parts)[1].view(f"S{length}"), parts, strict=True):
            yield from _arrays(body, order, f"{name}/{field.decode()}")

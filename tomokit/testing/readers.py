"""The contract of Reader."""

import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomokit.interfaces import Reader, Scan
from tomokit.testing.expectations import expect, expect_documented


def check_reader(
    reader: type[Reader], path: str | Path, frames: ArrayLike, *, options: Mapping[str, Any] | None = None
) -> None:
    """Check that the file at `path` is recognised, read as the array `frames` that it holds, and left as it was."""
    expect_documented(reader)
    path, wanted = Path(path), np.asarray(frames)
    before = path.read_bytes()
    expect(reader.recognises(path), f"`recognises` must accept {path.name}")
    scan = reader(**(options or {})).read(path, None)
    expect(isinstance(scan, Scan), "`read` must return a Scan")
    shape = tuple(scan.frames.shape)
    expect(shape == wanted.shape, f"the frames must have the shape {wanted.shape}, not {shape}")
    for part in np.s_[:], np.s_[1::2, 1:]:
        expect(np.allclose(scan.frames[part], wanted[part], atol=0, equal_nan=True), "the frames must be the file's")
    expect(scan.angles is None or scan.angles.shape == shape[:1], "there must be one angle for each frame")
    for fields in scan.flats, scan.darks:
        expect(fields is None or fields.shape[1:] == shape[1:], "flats and darks must have the frames' shape")
    expect(path.read_bytes() == before, "the file must not be changed")

    with tempfile.TemporaryDirectory() as folder:
        shouted = Path(shutil.copy(path, Path(folder) / path.name.upper()))
        expect(reader.recognises(shouted), "`recognises` must accept an upper-case name")
        foreign = Path(folder) / "other.unknown"
        foreign.write_bytes(bytes(range(256)))
        expect(not reader.recognises(foreign), "`recognises` must turn down a file of another format")

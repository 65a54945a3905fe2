"""TIFF: one sinogram, a stack of pages, or a folder with one file for each frame."""

import logging
import math
import re
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Scan
from tomokit_formats.files import RawFrames, check_fits, head, refuse_member

if TYPE_CHECKING:
    from tifffile import TiffFile

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
FIELD_NAMES = {"flats": r"flat|white|bright|open_?beam|ob|ff", "darks": r"dark|df|dc|di"}

BEST_PACKING = 100_000
"""No compression makes a page smaller by more than this factor."""

IN_MEMORY = 2**28
"""Decoded frames of more bytes than this go to a temporary file."""


class Tiff(Reader):
    """TIFF: a sinogram, a stack, or a folder of frames in natural order with any flats and darks."""

    name = "tiff"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return bool(_files_in(path)) if path.is_dir() else head(path, 4) in SIGNATURES

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        return _read_folder(path) if path.is_dir() else Scan(frames=_frames(path.absolute()))


class _Decoded:
    """The pages of some files, decoded once and only when first sliced, so that limits apply before."""

    def __init__(self, paths: list[Path], shape: tuple[int, ...]) -> None:
        self.paths, self.shape = paths, shape

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return self._values[index]

    @cached_property
    def _values(self) -> Any:
        pages = self._checked(page for path in self.paths for page in _pages(path))
        first = next(pages)
        size = math.prod(self.shape) * first.itemsize
        if size <= IN_MEMORY:
            return np.stack([first, *pages]).reshape(self.shape)
        with tempfile.NamedTemporaryFile(prefix="tomokit-", delete=False) as stream:
            weakref.finalize(self, Path(stream.name).unlink, missing_ok=True)
            try:
                stream.write(first.tobytes())
                stream.writelines(page.tobytes() for page in pages)
            except OSError as error:
                raise InputError(
                    f"Unpacking {self.paths[0]} to {size / 1e9:.1f} GB in {stream.name} failed: {error}. "
                    "Set TMPDIR to a folder with room."
                ) from None
        return RawFrames(Path(stream.name), 0, self.shape, first.dtype)

    def _checked(self, pages: Iterable[tuple[Path, NDArray[Any]]]) -> Iterator[NDArray[Any]]:
        expected = None
        for path, page in pages:
            page = page.astype(page.dtype.newbyteorder("="), copy=False)
            expected = expected or (page.shape, page.dtype.name)
            if (page.shape, page.dtype.name) != expected:
                raise InputError(
                    f"{path} holds {page.dtype} of shape {page.shape}, but the first frame is {expected[1]} "
                    f"of shape {expected[0]}. Move what is not part of the scan elsewhere."
                )
            yield page


@contextmanager
def _opened(path: Path) -> Iterator["TiffFile"]:
    """tifffile logs damage and goes on with the pages that it has. Here that is an error."""
    import tifffile

    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
        if complaints:
            raise ValueError(complaints[0])
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged or cut short: {error}. Copy or export it again.") from error
    finally:
        logger.removeFilter(collect)


def _frames(path: Path) -> Any:
    with _opened(path) as file:
        series, page = file.series[0], file.pages.first
        if len(file.series) > 1:  # Written a page at a time.
            return _Decoded([path], (len(file.pages), *page.shape[:2]))
        colour = _is_colour(page)
        shape = tuple(series.shape[:-1] if colour else series.shape)
        if series.dataoffset is not None and not colour:
            return RawFrames(path, series.dataoffset, shape, series.dtype.newbyteorder(file.byteorder))
        return _Decoded([path], shape)


def _is_colour(page: Any) -> bool:
    return page.axes.endswith("S") and page.shape[-1] in (3, 4)


def _pages(path: Path) -> Iterator[tuple[Path, NDArray[Any]]]:
    from tifffile import TIFF

    with _opened(path) as file:
        for number, stored in enumerate(file.pages):
            page = stored.aspage()
            check_fits(path, page.nbytes)
            # tifffile would fill missing strips with zeros, however many a damaged header promises.
            stored_bytes = sum(page.databytecounts)
            complete = len(page.databytecounts) == math.prod(page.chunked) and all(page.databytecounts)
            if not (complete and stored_bytes <= file.filehandle.size and page.nbytes <= BEST_PACKING * stored_bytes):
                raise ValueError(f"page {number} lacks data")
            values = page.asarray() if page.compression in TIFF.DECOMPRESSORS else _through_pillow(path, number)
            if _is_colour(page):
                if np.ptp(values[..., :3], axis=-1).any():
                    raise InputError(f"{path} is in colour, which hides the measured values. Export it in grey.")
                values = values[..., 0]
            yield path, values


def _through_pillow(path: Path, number: int) -> NDArray[Any]:
    """Pillow brings the codecs, such as LZW, for which tifffile needs a large extra package."""
    from PIL import Image

    with warnings.catch_warnings(action="ignore"), Image.open(path, formats=["TIFF"]) as picture:
        picture.seek(number)
        return np.asarray(picture)


def _files_in(folder: Path) -> list[Path]:
    from natsort import natsorted, ns

    files = [path for path in folder.absolute().iterdir() if path.suffix.lower() in (".tif", ".tiff")]
    visible = [path for path in files if path.is_file() and not path.name.startswith(".")]
    return natsorted(visible, key=lambda path: path.name, alg=ns.IGNORECASE)


def _read_folder(folder: Path) -> Scan:
    files, fields, notes = _files_in(folder), {}, []
    for role, words in FIELD_NAMES.items():
        named = [path for path in files if re.search(rf"(?<![a-z])({words})(s|fields?)?(?![a-z])", path.stem.lower())]
        if 0 < len(named) < len(files):
            files = [path for path in files if path not in set(named)]
            fields[role] = np.stack([page for path in named for _, page in _pages(path)])
            notes.append(f"{role.capitalize()}: {len(named)} files, such as {named[0].name}.")
    if len(files) == 1:
        frames = _frames(files[0])
    else:
        shape = _frames(files[0]).shape
        if math.prod(shape[:-2]) > 1:
            raise InputError(f"{files[0]} is a stack of its own. Give that file, or a folder with one frame per file.")
        frames = _Decoded(files, (len(files), *shape[-2:]))
    notes.append(f"Frames: {len(files)} files, from {files[0].name} to {files[-1].name} in natural order.")
    return Scan(frames=frames, flats=fields.get("flats"), darks=fields.get("darks"), notes=tuple(notes))

"""TIFF: one sinogram, a stack of pages, or a folder with one file for each frame."""

import logging
import math
import re
import shutil
import tempfile
import warnings
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain, filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Reader, Scan
from tomokit_formats.files import RawFrames, check_fits, head, refuse_member
from tomokit_formats.units import in_metres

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
        if path.is_dir():
            return _read_folder(path)
        return Scan(frames=_frames(path.absolute()), pixel_size=_pixel_size(path))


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
        folder = tempfile.gettempdir()
        no_room = f"Unpacking {self.paths[0]} takes {size / 1e9:,.1f} GB in {folder}. Set TMPDIR to a folder with room."
        if size > shutil.disk_usage(folder).free:
            raise InputError(no_room)
        # With no name, the file goes even if the process is killed.
        stream = tempfile.TemporaryFile(prefix="tomokit-", buffering=0)  # noqa: SIM115  (closed with this object)
        weakref.finalize(self, stream.close)
        try:
            for page in chain([first], pages):
                page.tofile(stream)
        except OSError:
            raise InputError(no_room) from None
        return RawFrames(self.paths[0], 0, self.shape, first.dtype, unpacked=stream)

    def _checked(self, pages: Iterable[tuple[Path, NDArray[Any]]]) -> Iterator[NDArray[Any]]:
        expected, previous = None, None
        for path, page in pages:
            if path == previous and len(self.paths) > 1:
                raise _stack_in_folder(path)
            previous = path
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


def _pixel_size(path: Path) -> float | None:
    """By ImageJ's calibration. The standard's own resolution is one for printing, and mostly a default."""
    with _opened(path) as file:
        unit = str((file.imagej_metadata or {}).get("unit")).replace("\\u00B5", "µ")
        pixels, length = file.pages.first.tags.valueof("XResolution", (0, 0))
    return in_metres(length / pixels, unit) if pixels else None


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


def _stack_in_folder(path: Path) -> InputError:
    return InputError(f"{path} is a stack of its own. Give that file, or a folder with one frame per file.")


def _named_as(words: str, files: list[Path]) -> list[Path]:
    """The files with one of `words` in their names. A word that most have, as in white_oak_1.tif, names the scan."""
    pattern = re.compile(rf"(?<![a-z])({words})(?:s|fields?)?(?![a-z])")
    found = {path: set(pattern.findall(path.stem.lower())) for path in files}
    uses = Counter(chain.from_iterable(found.values()))
    return [path for path in files if any(uses[word] <= len(files) / 2 for word in found[path])]


def _read_folder(folder: Path) -> Scan:
    files, fields, notes = _files_in(folder), {}, []
    for role, named in {role: _named_as(words, files) for role, words in FIELD_NAMES.items()}.items():
        if others := named and list(filterfalse(set(named).__contains__, files)):
            files = others
            check_fits(folder, 4 * sum(math.prod(_frames(path).shape) for path in named))
            fields[role] = np.stack([page for path in named for _, page in _pages(path)])
            notes.append(f"{role.capitalize()}: {len(named)} files, such as {named[0].name}.")
    if len(files) == 1:
        frames = _frames(files[0])
    else:
        shape = _frames(files[0]).shape
        if math.prod(shape[:-2]) > 1:
            raise _stack_in_folder(files[0])
        frames = _Decoded(files, (len(files), *shape[-2:]))
    notes.append(f"Frames: {len(files)} files, from {files[0].name} to {files[-1].name} in natural order.")
    return Scan(
        frames=frames,
        flats=fields.get("flats"),
        darks=fields.get("darks"),
        pixel_size=_pixel_size(files[0]),
        notes=tuple(notes),
    )

"""The values in one TIFF file, as they are stored: tags that say how to display them are not applied."""

import html
import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import Frames, InputError
from tomokit_formats.files import Converted, RawFrames, check_fits, spans_of
from tomokit_formats.units import in_metres

BEST_PACKING = 100_000
"""No compression makes a page smaller by more than this factor."""


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, list[str]]]:
    """The file, and tifffile's complaints. It logs damage and goes on with the pages that it has."""
    import tifffile

    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        complaints.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logging.getLogger("tifffile").addFilter(collect)
    try:
        with tifffile.TiffFile(path, _multifile=False) as file:
            yield file, complaints
    except (InputError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as a TIFF: {error}. If it is damaged, copy it again.") from error
    finally:
        logging.getLogger("tifffile").removeFilter(collect)


def _ome_pixel_size(description: str) -> float | None:
    """Of the first image. OME's default unit is the micrometre."""
    pixels = re.search(r"<(?:\w+:)?Pixels\s[^>]*", description)
    entries = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", pixels[0] if pixels else ""))
    with suppress(KeyError, ValueError):
        return in_metres(float(entries["PhysicalSizeX"]), html.unescape(entries.get("PhysicalSizeXUnit", "µm")))
    return None


class Pages:
    """(pages, ...): all but thumbnails, decoded as they are sliced."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with _opened(path) as (file, complaints):
            pages = [page.aspage() for page in file.pages]
            if complaints:
                raise ValueError(complaints[0])
            kinds = {
                page.index: (page.shape, str(page.dtype)) for page in pages if not (page.is_reduced or page.is_mask)
            }
            kinds = kinds or {0: (pages[0].shape, str(pages[0].dtype))}
            counts = Counter(kinds.values())
            self.kind = max(counts, key=lambda kind: counts[kind] * math.prod(kind[0]))
            self.numbers = [number for number, kind in kinds.items() if kind == self.kind]
            # A thumbnail that is not marked as one comes first or last.
            if odd := [number for number in list(kinds)[1:-1] if kinds[number] != self.kind]:
                raise InputError(f"Page {odd[0]} of {path} is {kinds[odd[0]]}, and most are {self.kind}. Remove it.")
            page, self.imagej = pages[self.numbers[0]], file.imagej_metadata or {}
            self.colour = page.axes.endswith("S") and page.shape[-1] in (3, 4)
            self.shape = (len(self.numbers), *page.shape[: -1 if self.colour else None])
            self.chunks = (1, *self.shape[1:])
            # The standard's own resolution is one for printing, and mostly a default. ImageJ's has a unit.
            pixels, length = page.tags.valueof("XResolution", (0, 0))
            unit = str(self.imagej.get("unit")).replace("\\u00B5", "µ").replace("\\u00C5", "Å")
            self.pixel_size = in_metres(length / pixels, unit) if pixels else None
            self.pixel_size = self.pixel_size or (_ome_pixel_size(file.ome_metadata) if file.is_ome else None)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        first, *rest = spans_of(index, self.shape)
        check_fits(self.path, 4 * math.prod(self.kind[0]))
        with _opened(self.path) as (file, _):
            pages = [self._decoded(file, number)[*rest].copy() for number in self.numbers[first] or self.numbers[:1]]
        return self.calibrated(np.stack(pages)[: len(self.numbers[first])])

    def frames(self) -> Frames:
        """The file's array: a stack, or its one page."""
        with _opened(self.path) as (file, _):
            series, page = None, file.pages[self.numbers[0]].aspage()
            with suppress(ValueError, IndexError, KeyError):
                series = file.series[0]
            # Past 4 GB, only the first page is listed, and the others follow it.
            followed = len(file.pages) == 1 and file.filehandle.size > page.dataoffsets[0] + 2 * page.nbytes + 2**16
            promised = self.imagej.get("images", 1) > 1 or '"truncated": true' in page.description
            if followed and promised and not (series is not None and series.is_truncated):
                raise InputError(f"{self.path} is cut short of the frames that it promises. Copy it again.")
            # A frame that was split from a stack may keep a description of the whole.
            if series is not None and (series.is_truncated or series.size == len(self.numbers) * page.size):
                if series.dataoffset is not None and not self.colour:
                    dtype = series.dtype.newbyteorder(file.byteorder)
                    return Converted(RawFrames(self.path, series.dataoffset, series.shape, dtype), self.calibrated)
                if sum(length > 1 for length in series.shape) > 3 + self.colour:
                    raise InputError(f"{self.path} has shape {series.shape}. Export one channel and one time point.")
        return self if len(self.numbers) > 1 else self[:][0]

    def calibrated(self, values: NDArray[Any]) -> NDArray[Any]:
        """ImageJ's functions 0 to 3 are polynomials. It stores signed counts through the first."""
        if self.imagej.get("cf") not in range(4):
            return values
        terms = [float(self.imagej.get(f"c{power}", 0)) for power in range(self.imagej["cf"] + 2)]
        return np.polyval(terms[::-1], values.astype(float)).astype(np.float32)

    def _decoded(self, file: Any, number: int) -> NDArray[Any]:
        page = file.pages[number].aspage()
        # tifffile would fill missing strips with zeros, however many a damaged header promises.
        sizes, end = page.databytecounts, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        complete = len(sizes) == math.prod(page.chunked) and all(sizes) and end <= file.filehandle.size
        if not complete or page.nbytes > BEST_PACKING * sum(sizes):
            raise ValueError(f"page {number} lacks data")
        values = page.asarray()
        if self.colour and (values[..., 1:3] != values[..., :1]).any():
            raise InputError(f"{self.path} is in colour, which hides the measured values. Export it in grey.")
        return values[..., 0] if self.colour else values

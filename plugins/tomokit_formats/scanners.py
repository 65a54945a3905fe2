"""What laboratory CT scanners share: their settings in a text file, beside a TIFF for each frame."""

import math
import re
import unicodedata
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Scan
from tomokit_formats.files import refuse_member
from tomokit_formats.keyed import Section, read_lines, read_sections
from tomokit_formats.tiff import Tiff, files_in
from tomokit_formats.units import binning, in_metres

LISTED = re.compile(r"(\d{1,9})(?:\.0+)?(?=[:;,\s]):? *[;,\t]? *([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d{1,2})?)([;,\s]|$)")
"""A line that begins with a projection's number and its angle."""


class Scanner(Tiff):
    """Takes the file of settings, or the folder that holds it."""

    @classmethod
    @abstractmethod
    def holds_settings(cls, path: Path) -> bool: ...

    @abstractmethod
    def scan(self, path: Path) -> Scan: ...

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return bool(cls.settings_in(path))

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        return self.scan(self.only_settings(path))

    @classmethod
    def settings_in(cls, path: Path) -> list[Path]:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        found = [file for file in files if not file.name.startswith("._") and cls.holds_settings(file)]
        # A reconstruction leaves a copy under a longer name, such as scan_rec.log.
        return [
            file for file in found if not any(file != other and file.stem.startswith(other.stem) for other in found)
        ]

    def only_settings(self, path: Path) -> Path:
        found = self.settings_in(path) if path.is_dir() else [path]
        if len(found) != 1:
            names = ", ".join(file.name for file in found)
            raise InputError(f"{path} holds the settings of {len(found)} scans ({names}). Give one of those files.")
        return found[0]


def sections(path: Path, *titles: str, required: bool = True) -> list[Section]:
    """The first section with each of these titles. One that is neither there nor `required` is empty."""
    found = {section.title: section for section in reversed(read_sections(path))}
    if required and (missing := [title for title in titles if title.lower() not in found]):
        raise InputError(f"{path} has no section [{missing[0]}]. It may be damaged; copy it again.")
    return [found.get(title.lower(), Section(path, title)) for title in titles]


def numbered(settings: Path, folder: Path, prefixes: Iterable[str], fewest: int) -> dict[int, Path]:
    """The projections by number. Previews and reconstructions have other names, which often begin alike."""
    present, prefixes = files_in(folder), list(prefixes)
    for prefix in prefixes:
        pattern = re.compile(rf"{re.escape(prefix)}_?(\d+)", re.IGNORECASE)
        if files := {int(found[1]): file for file in present if (found := pattern.fullmatch(file.stem))}:
            break
    if fewest < 2 or len(files) < fewest:
        raise InputError(
            f"{settings} promises at least {fewest} frames, and {folder} has {len(files)} named {prefixes[0]}N.tif. "
            "Copy the rest, or give the folder with --set format=tiff to read it without these settings."
        )
    return dict(sorted(files.items()))


def first_of(settings: Path, files: dict[int, Path], count: int) -> tuple[list[Path], list[str]]:
    """`count` files with no gap in their numbers, and any note. Scanners often add a frame that closes the turn."""
    first = min(files)
    if missing := [number for number in range(first, first + count) if number not in files]:
        raise InputError(f"{settings} promises {count} frames, and number {missing[0]} is missing. Copy it again.")
    note = f"Frames: the last {len(files) - count} are skipped, as {settings.name} counts only {count}."
    return list(files.values())[:count], [note] * (len(files) > count)


def listed_angles(lists: Iterable[Path], count: int) -> tuple[NDArray[np.float64] | None, list[str]]:
    """The stage's own readings, from the first of the `lists` that has one for each projection."""
    notes = []
    for path in filter(Path.is_file, lists):
        rows = (LISTED.match(unicodedata.normalize("NFKC", line).replace('"', "")) for line in read_lines(path))
        angles = {int(row[1]): float(row[2].replace(",", ".")) for row in rows if row}
        if all(number + 1 in angles for number in range(count)):
            return np.array([angles[number + 1] for number in range(count)]), [f"Angles: as {path.name} lists them."]
        notes.append(f"Angles: {path.name} is ignored, as it does not list all {count} projections.")
    return None, notes


def with_geometry(
    scan: Scan,
    settings: Path,
    *,
    degrees: NDArray[np.float64],
    size: tuple[float, float] | None,
    pixel: float,
    source: float,
    shifts: tuple[float, float],
    white: float | None = None,
    notes: Iterable[str] = (),
) -> Scan:
    """Lengths are in millimetres, and `pixel` and `shifts` are for frames of the `size` that the settings give."""
    shape = scan.frames.shape
    factor, remarks = binning(size, shape, settings.name)
    # Where a crop lay is not recorded.
    is_whole = size is None or np.allclose(np.divide(size, factor), shape[-2:], rtol=0, atol=2)
    return replace(
        scan,
        axes="theta:y:x" if len(shape) == 3 else None,
        # Such frames are already divided by the flat, and scaled so that the open beam has this level.
        flats=np.broadcast_to(white, (1, *shape[1:])) if white and white > 0 else None,
        angles=np.radians(degrees),
        pixel_size=in_metres(pixel * factor, "mm"),
        source_distance=in_metres(source, "mm"),
        shifts=np.divide(shifts, factor) if is_whole else None,
        notes=(*scan.notes, *notes, *remarks, f"Angles: in degrees, with the geometry of {settings.name}."),
    )


def or_unknown(number: float | None) -> float:
    return math.nan if number is None else number

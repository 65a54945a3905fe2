"""Bruker's SkyScan scanners."""

import math
import re
from pathlib import Path

import numpy as np

from tomokit import InputError, Scan
from tomokit_formats.files import head
from tomokit_formats.keyed import decoded
from tomokit_formats.scanners import Scanner, numbered, or_unknown, sections, with_geometry
from tomokit_formats.tiff import files_in, read_frames

SLICE = re.compile(r".*_rec(_[a-z]+_?)?\d{4,}\.(tiff?|bmp|png|jpg)", re.IGNORECASE)
"""How NRecon names what it reconstructs."""

PART = re.compile(r"~(\d\d)_?$")
"""The end of the prefix of one of several connected scans."""


class SkyScan(Scanner):
    """A Bruker or SkyScan scan: its .log file, or its folder. One of connected scans is named as in folder:01."""

    name = "skyscan"

    @classmethod
    def holds_settings(cls, path: Path) -> bool:
        return path.suffix.lower() == ".log" and "object to source" in decoded(head(path, 2**15)).lower()

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return super().recognises(path) or (path.is_dir() and _holds_only_slices(path))

    def read(self, path: Path, member: str | None) -> Scan:
        if _holds_only_slices(folder := path if path.is_dir() else path.parent):
            raise InputError(
                f"{folder} holds the slices of a reconstruction, named *_recN, and no projections. "
                "Give the scan's own folder, which is usually the one above."
            )
        logs = self.settings_in(path) if path.is_dir() else []
        connected = len({PART.sub("", log.stem) for log in logs}) == 1
        return self.scan(logs[0] if connected else self.only_settings(path), member)

    def scan(self, path: Path, member: str | None = None) -> Scan:
        (settings,) = sections(path, "Acquisition")
        prefixes = [settings.entries.get("filename prefix", path.stem), path.stem]
        prefix, notes = _connected(path, prefixes, member)
        if prefix and (own := path.with_name(prefix + path.suffix)).is_file():
            (settings,) = sections(path := own, "Acquisition")
        # The count may include the picture of the flat, NAME_arc.tif.
        fewest = int(settings.number("Number of Files") or 3) - 1
        files = numbered(path, path.parent, [prefix] if prefix else prefixes, fewest)
        steps = np.array(list(files), float) - min(files)
        degrees = (settings.number("Scanning Start Angle") or 0) + settings.required("Rotation Step (deg)") * steps
        clockwise = settings.entries.get("rotation direction", "").upper().startswith("CW")
        frames, size = read_frames(list(files.values()), {}), settings.size("Number of Rows", "Number of Columns")
        rows = size[0] if size else frames.frames.shape[-2]
        return with_geometry(
            frames,
            path,
            degrees=-degrees if clockwise else degrees,
            size=size,
            pixel=settings.required("Image Pixel Size (um)") / 1000,
            source=settings.required("Object to Source (mm)"),
            # Lines are counted from the bottom. The log does not say where the axis is.
            shifts=(math.nan, rows / 2 - or_unknown(settings.number("Optical Axis (line)"))),
            notes=(*notes, *["Angles: they fall, as the Rotation Direction is CW."] * clockwise),
        )


def _holds_only_slices(folder: Path) -> bool:
    """Beside the slices lie a few previews."""
    slices = {path.name for path in folder.iterdir() if SLICE.fullmatch(path.name)}
    others = [path for path in files_in(folder) if path.name not in slices and re.search(r"\d{4}$", path.stem)]
    return len(slices) > 1 and len(others) < 2


def _connected(log: Path, prefixes: list[str], member: str | None) -> tuple[str | None, list[str]]:
    """The prefix of the scan to read if there are connected ones, and a note that names them all."""
    names = "|".join(re.escape(PART.sub("", prefix).rstrip("_")) for prefix in prefixes)
    pattern = re.compile(rf"((?:{names})_?~(\d\d)_?)\d+", re.IGNORECASE)
    parts = {found[2]: found[1] for file in files_in(log.parent) if (found := pattern.fullmatch(file.stem))}
    listing = ", ".join(parts.values())
    own = next((found[1] for prefix in prefixes[::-1] if (found := PART.search(prefix))), min(parts, default=""))
    chosen = member.rpartition("~")[2].strip("_/").zfill(2) if member else own
    if member and chosen not in parts:
        raise InputError(f"{log} has no connected scan {member!r}. Its connected scans are: {listing or 'none'}.")
    if chosen not in parts or len(parts) < 2:
        return parts.get(chosen), []
    other = next(number for number in parts if number != chosen)
    note = f"Connected scans: of {listing}, only {parts[chosen]} is read. Name another as in {log.name}:{other}."
    return parts[chosen], [note]

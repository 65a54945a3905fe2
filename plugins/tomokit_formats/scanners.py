"""Laboratory CT scanners, which keep their settings in a text file beside a TIFF for each frame."""

import math
import re
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Scan
from tomokit_formats.files import head, refuse_member
from tomokit_formats.keyed import Section, decoded, read_lines, read_sections
from tomokit_formats.tiff import Tiff, files_in, read_frames
from tomokit_formats.units import in_metres


class Scanner(Tiff):
    """Takes the file of settings, or the folder that holds it."""

    section: str

    @classmethod
    @abstractmethod
    def holds_settings(cls, path: Path) -> bool: ...

    @abstractmethod
    def scan(self, settings: Section) -> Scan: ...

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return bool(cls._settings(path))

    def read(self, path: Path, member: str | None) -> Scan:
        refuse_member(path, member)
        found = self._settings(path) if path.is_dir() else [path]
        if len(found) != 1:
            names = ", ".join(file.name for file in found)
            raise InputError(f"{path} holds the settings of {len(found)} scans ({names}). Give one of those files.")
        settings = next((section for section in read_sections(found[0]) if section.title == self.section), None)
        if settings is None:
            raise InputError(f"{found[0]} has no section [{self.section}]. It may be damaged; copy it again.")
        scan = self.scan(settings)
        axes = "theta:y:x" if len(scan.frames.shape) == 3 else None
        return replace(
            scan, axes=axes, notes=(*scan.notes, f"Angles: in degrees, with the geometry of {found[0].name}.")
        )

    @classmethod
    def _settings(cls, path: Path) -> list[Path]:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        found = [file for file in files if not file.name.startswith("._") and cls.holds_settings(file)]
        # A reconstruction leaves a copy under a longer name, such as scan_rec.log.
        return [
            file for file in found if not any(file != other and file.stem.startswith(other.stem) for other in found)
        ]


class Nikon(Scanner):
    """A Nikon or X-Tek scan: its .xtekct file, or its folder."""

    name, section = "nikon", "xtekct"

    @classmethod
    def holds_settings(cls, path: Path) -> bool:
        return path.suffix.lower() == ".xtekct" and path.is_file()

    def scan(self, settings: Section) -> Scan:
        entries, count = settings.entries, int(settings.required("Projections"))
        folder = settings.path.parent.joinpath(*PureWindowsPath(entries.get("inputfoldername", "")).parts)
        prefix = (entries.get("inputname") or entries.get("name", settings.path.stem)) + entries.get(
            "inputseparator", "_"
        )
        files = _numbered(settings, folder if folder.is_dir() else settings.path.parent, prefix, count)
        scan = read_frames(list(files.values())[:count], {})
        source, detector = settings.required("SrcToObject"), settings.required("SrcToDetector")
        if not 0 < source <= detector:
            raise InputError(f"{settings.path} puts the object outside the beam. Check SrcToObject and SrcToDetector.")
        listed, notes = _listed_angles(settings.path, count)
        degrees = settings.required("AngularStep") * np.arange(count) if listed is None else listed
        white, roll = settings.number("WhiteLevel"), settings.number("ObjectRoll")
        return replace(
            scan,
            # The frames are already divided by the flat, and scaled so that the open beam has this level.
            flats=np.broadcast_to(white, (1, *scan.frames.shape[1:])) if white else None,
            angles=np.radians(degrees + (settings.number("InitialAngle") or 0)),
            pixel_size=in_metres(settings.required("DetectorPixelSizeX") * source / detector, "mm"),
            source_distance=in_metres(source, "mm"),
            axis_slant=None if roll is None else math.radians(roll),
            notes=(*scan.notes, *notes),
        )


class SkyScan(Scanner):
    """A Bruker or SkyScan scan: its .log file, or its folder."""

    name, section = "skyscan", "acquisition"

    @classmethod
    def holds_settings(cls, path: Path) -> bool:
        return path.suffix.lower() == ".log" and "object to source" in decoded(head(path, 2**15)).lower()

    def scan(self, settings: Section) -> Scan:
        prefix = settings.entries.get("filename prefix", settings.path.stem)
        # The count may include the picture of the flat, NAME_arc.tif.
        files = _numbered(settings, settings.path.parent, prefix, int(settings.number("Number of Files") or 3) - 1)
        steps = np.array(list(files), float) - min(files)
        degrees = (settings.number("Scanning Start Angle") or 0) + settings.required("Rotation Step (deg)") * steps
        return replace(
            read_frames(list(files.values()), {}),
            angles=np.radians(degrees),
            pixel_size=in_metres(settings.required("Image Pixel Size (um)"), "um"),
            source_distance=in_metres(settings.required("Object to Source (mm)"), "mm"),
        )


def _numbered(settings: Section, folder: Path, prefix: str, fewest: int) -> dict[int, Path]:
    """The projections by number. Previews and reconstructions have other names, which often begin alike."""
    for start in prefix, settings.path.stem:  # The files may have been renamed together.
        pattern = re.compile(rf"{re.escape(start)}_?(\d+)", re.IGNORECASE)
        if files := {int(found[1]): file for file in files_in(folder) if (found := pattern.fullmatch(file.stem))}:
            break
    if fewest < 2 or len(files) < fewest:
        raise InputError(
            f"{settings.path} promises at least {fewest} frames, and {folder} has {len(files)} named {prefix}N.tif. "
            "Copy the rest, or give the folder with --set format=tiff to read it without these settings."
        )
    return dict(sorted(files.items()))


def _listed_angles(settings: Path, count: int) -> tuple[NDArray[np.float64] | None, list[str]]:
    """The stage's own readings, if there is one for each projection. A line has a number from 1 and an angle."""
    notes = []
    for name in (f"{settings.stem}.ang", f"{settings.stem}_ctdata.txt", "_ctdata.txt"):
        if (path := settings.with_name(name)).is_file():
            rows = (
                re.match(r"(\d{1,9})[:;,\s]+([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)([;,\s]|$)", line)
                for line in read_lines(path)
            )
            angles = {int(row[1]): float(row[2].replace(",", ".")) for row in rows if row}
            if all(number + 1 in angles for number in range(count)):
                return np.array([angles[number + 1] for number in range(count)]), [f"Angles: as {name} lists them."]
            notes.append(f"Angles: {name} is ignored, as it does not list all {count} projections.")
    return None, notes

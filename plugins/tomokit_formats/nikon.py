"""Nikon's and X-Tek's laboratory scanners."""

import math
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from tomokit import InputError, Scan
from tomokit_formats.keyed import Section
from tomokit_formats.scanners import Scanner, first_of, listed_angles, numbered, or_unknown, sections, with_geometry
from tomokit_formats.tiff import read_frames


class Nikon(Scanner):
    """A Nikon or X-Tek scan: its .xtekct file, or its folder."""

    name = "nikon"

    @classmethod
    def holds_settings(cls, path: Path) -> bool:
        return path.suffix.lower() == ".xtekct" and path.is_file()

    def scan(self, path: Path) -> Scan:
        (settings,) = sections(path, "XTekCT")
        entries, count = settings.entries, int(settings.required("Projections"))
        folder = path.parent.joinpath(*PureWindowsPath(entries.get("inputfoldername", "")).parts)
        prefix = (entries.get("inputname") or entries.get("name", path.stem)) + entries.get("inputseparator", "_")
        # The files may have been renamed together.
        files = numbered(path, folder if folder.is_dir() else path.parent, (prefix, path.stem), count)
        projections, skipped = first_of(path, files, count)
        source, detector = settings.required("SrcToObject"), settings.required("SrcToDetector")
        if not 0 < source <= detector or (pitch := settings.required("DetectorPixelSizeX")) <= 0:
            raise InputError(
                f"{path} describes no possible beam. Check SrcToObject, SrcToDetector and DetectorPixelSizeX."
            )
        degrees, notes = _angles(settings, count)
        across, slant = _axis(settings, detector / source)
        down = -or_unknown(settings.number("DetectorOffsetY")) / (settings.number("DetectorPixelSizeY") or pitch)
        scan = with_geometry(
            read_frames(projections, {}),
            path,
            degrees=degrees,
            size=settings.size("DetectorPixelsY", "DetectorPixelsX"),
            pixel=pitch * source / detector,
            source=source,
            shifts=(across / pitch, down),
            white=settings.number("WhiteLevel"),
            notes=(*skipped, *notes),
        )
        tilt = settings.number("ObjectTilt")
        return replace(scan, axis_slant=slant, axis_nod=None if tilt is None else math.radians(tilt))


def _angles(settings: Section, count: int) -> tuple[NDArray[np.float64], list[str]]:
    """In degrees. Readers disagree on the sense of an .ang file, but the stage turned one way: that of AngularStep."""
    path, start = settings.path, settings.number("InitialAngle") or 0
    names = (f"{path.stem}.ang", f"{path.stem}_ctdata.txt", "_ctdata.txt")
    listed, notes = listed_angles(map(path.with_name, names), count)
    if listed is None:
        return start + settings.required("AngularStep") * np.arange(count), notes
    step = settings.number("AngularStep") or 0
    if abs(np.median((np.diff(listed) + step + 180) % 360 - 180)) < abs(step) / 2 < 45:
        return start - listed, [*notes, "Angles: that list counts against AngularStep, so its sign is reversed."]
    return start + listed, notes


def _axis(settings: Section, magnification: float) -> tuple[float, float | None]:
    """The axis's offset on the detector in millimetres, and its slant. Zeros stand there until it is calibrated."""
    top, bottom = (settings.number(f"CentreOfRotation{end}") or 0 for end in ("Top", "Bottom"))
    offset = (settings.number("ObjectOffsetX") or 0) * magnification or (top + bottom) / 2 or math.nan
    offset -= settings.number("DetectorOffsetX") or 0
    if (roll := settings.number("ObjectRoll")) is not None:
        return offset, math.radians(roll)
    height = (settings.number("DetectorPixelsY") or 0) * (settings.number("DetectorPixelSizeY") or 0)
    return offset, math.atan2(bottom - top, height) if height > 0 and (top or bottom) else None

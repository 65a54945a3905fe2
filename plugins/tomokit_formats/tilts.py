"""What electron microscopes record of a tilt series: in an MRC file's headers, and in SerialEM's .mdoc."""

import math
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from tomokit import InputError
from tomokit_formats.keyed import read_sections
from tomokit_formats.units import binning, in_metres

SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
"""How much each bit of the header's flags adds to a section's record. The first is the tilt, in 0.01°."""

OLD_FEI_AXIS, OLD_FEI_PIXEL = 10, 11
"""Places among a section's floats, of which the first is the tilt."""

AXIS_IN_TITLE = re.compile(r"tilt( ?)axis ?angle *= *([-+−]?\d+(?:[.,]\d+)?)", re.IGNORECASE)
"""SerialEM writes the words apart, and Thermo's Tomography joins them."""

Record = dict[str, Any]
"""`angles` in degrees, `axis` in degrees as IMOD counts it, `pixel_size` in metres and the frames' `size`.

Each is missing or None if it is not recorded."""


def stack_and_mdoc(path: Path, suffixes: Iterable[str]) -> tuple[Path, Path | None]:
    """From either of the two. SerialEM adds .mdoc to the stack's name, and other programs replace its suffix."""
    if path.suffix.lower() != ".mdoc":
        return path, _first_there(path.parent, f"{path.name}.mdoc", f"{path.stem}.mdoc")
    recorded = PureWindowsPath(read_sections(path)[0].entries.get("imagefile", "")).name
    if stack := _first_there(path.parent, path.stem, *(path.stem + suffix for suffix in sorted(suffixes)), recorded):
        return stack, path
    raise InputError(
        f"{path} describes {recorded or path.stem}, which is not beside it. Give that file, with --angles."
    )


def geometry(header: Any, extended: bytes, order: str, mdoc: Path | None) -> dict[str, Any]:
    """The fields of a Scan. The MRC file comes first, as it is what programs update when they bin or reorder."""
    titles = header.label.tobytes().decode("latin-1")
    records, notes = (
        {"the header": {"axis": _axis(titles)}, "the extended header": _extended(header, extended, order)},
        [],
    )
    if mdoc:
        try:
            records[mdoc.name] = read_mdoc(mdoc)
        except InputError as fault:
            notes.append(f"Angles: {mdoc.name} is ignored. {fault}")
    fields: Record = {}
    for name, record in records.items():
        # Some writers fill the place for tilts with zeros.
        angles = record.get("angles")
        if angles is not None and "angles" not in fields and (abs(angles) <= 720).all() and np.ptp(angles) > 0:
            fields["angles"] = np.radians(angles, dtype=float)
            notes.append(f"Angles: from {name}, in degrees.")
        if (axis := record.get("axis")) is not None and abs(axis) <= 360 and "axis_slant" not in fields:
            # IMOD shows row 0 at the bottom, so what it calls anticlockwise is our clockwise.
            axis = (axis + 180) % 360 - 180
            fields["axis_slant"] = math.radians(0 - axis)
            notes.append(f"Recorded axis: {axis:.4g}° as IMOD counts it, from {name}. That is slant={0 - axis:.4g}.")
    pixel_size, remarks = _pixel_size(header, records)
    return fields | {"pixel_size": pixel_size, "notes": (*notes, *remarks)}


def read_mdoc(path: Path) -> Record:
    """The angles are in the order of ZValue, which numbers the sections of the stack as it was first written."""
    sections = read_sections(path)
    numbered = [(re.fullmatch(r"zvalue *= *(\d{1,9})", section.title), section) for section in sections]
    frames = {int(number[1]): section for number, section in numbered if number}
    if not frames or sorted(frames) != list(range(len(frames))):
        raise InputError(f"{path} needs sections [ZValue = 0], [ZValue = 1] and so on, with none missing.")
    spacing = frames[0].number("PixelSpacing") or sections[0].number("PixelSpacing") or 1
    size = re.match(r"([1-9]\d{0,8})\s+([1-9]\d{0,8})", sections[0].entries.get("imagesize", ""))
    return {
        "angles": np.array([frames[number].required("TiltAngle") for number in range(len(frames))]),
        "axis": _axis(" ".join(section.title for section in sections), frames[0].number("RotationAngle")),
        "pixel_size": in_metres(spacing, "Å") if spacing != 1 else None,
        "size": size and (int(size[2]), int(size[1])),
    }


def _pixel_size(header: Any, records: dict[str, Record]) -> tuple[float | None, list[str]]:
    """The header's, or else the first that the other records have, for frames of the size that these have now."""
    spacing = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0
    first = next(filter(None, (record.get("pixel_size") for record in records.values())), None)
    # FEI's old files have a spacing of 1, which binning multiplies while the extended header stays as it was.
    if (
        first
        and _is_old_fei(header)
        and spacing in (2, 3, 4)
        and not np.isclose(spacing * 1e-10 / first % 1, [0, 1]).any()
    ):
        return first * spacing, [f"Pixel size: the header's spacing of {spacing:g} is taken as the binning."]
    # Writers that know no pixel size leave 0 or 1.
    if spacing != 1 and (stated := in_metres(spacing, "Å")):
        return stated, []
    name, last = list(records.items())[-1]
    factor, notes = binning(last.get("size"), (int(header.ny), int(header.nx)), name)
    return (in_metres(first * factor, "m"), notes) if first else (None, [])


def _is_old_fei(header: Any) -> bool:
    return header.label.tobytes().lstrip(b" ").lower().startswith(b"fei ") and not header.exttyp.item().strip()


def _extended(header: Any, extended: bytes, order: str) -> Record:
    """FEI's headers count the axis against IMOD's sense, and leave it at 0 when they do not know it."""
    from mrcfile.dtypes import get_ext_header_dtype

    def column(dtype: Any, offset: int, stride: int) -> Any:
        fits = header.nz > 0 and stride > 0 and offset >= 0 and stride * int(header.nz) <= len(extended)
        return np.ndarray(int(header.nz), dtype, extended, offset, stride) if fits else None

    kind = header.exttyp.item()
    if kind in (b"FEI1", b"FEI2"):
        layout = get_ext_header_dtype(b"FEI1", order)  # FEI2 only adds to it. Each record begins with its length.
        length = int.from_bytes(extended[:4], "little" if order == "<" else "big")
        if length < layout.itemsize or (records := column(layout, 0, length)) is None:
            return {}
        tilts, axis, pixel = records["Alpha tilt"], records["Tilt axis angle"][0], records["Pixel size X"][0]
        return {"angles": tilts, "axis": -float(axis) or None, "pixel_size": in_metres(float(pixel), "m")}
    integers, reals = np.frombuffer(header.tobytes(), f"{order}i2", 2, 128).tolist()
    if kind == b"SERI" or integers == sum(size for bit, size in enumerate(SERIALEM_BYTES) if reals >> bit & 1):
        tilts = column(f"{order}i2", 0, integers) if reals & 1 and integers > 1 else None
        return {"angles": None if tilts is None else tilts / 100}
    if kind.strip() not in (b"", b"AGAR") or reals < 1:
        return {}
    if (floats := column(np.dtype([("all", f"{order}f4", (reals,))]), 4 * integers, 4 * (integers + reals))) is None:
        return {}
    axis, pixel = floats["all"][0, [OLD_FEI_AXIS, OLD_FEI_PIXEL]].tolist() if reals > OLD_FEI_PIXEL else (0, 0)
    # Metres, unless it is far too large for that.
    pixel_size = in_metres(pixel, "m" if pixel < 0.05 else "Å")
    axis = -axis if _is_old_fei(header) else axis  # Other programs write the same layout.
    return {"angles": floats["all"][:, 0], "axis": axis or None, "pixel_size": pixel_size}


def _axis(titles: str, rotation: float | None = None) -> float | None:
    """The axis that a title gives. The first section's RotationAngle shows how a version of Tomography meant it."""
    if not (found := AXIS_IN_TITLE.search(titles)):
        return None
    angle = float(found[2].replace(",", ".").replace("−", "-"))
    if found[1]:
        return angle
    # Each reading, with the RotationAngle that goes with it. The first is what Tomography 5 writes.
    readings = [(-90 - angle, -90 - angle), (angle, 90 + angle), (-angle, 90 - angle)]
    fitting = (axis for axis, its in readings if rotation is None or abs(math.remainder(its - rotation, 360)) < 0.11)
    return next(fitting, readings[0][0])


def _first_there(folder: Path, *names: str) -> Path | None:
    there = {path.name.lower(): path for path in folder.iterdir()}
    found = (folder / name if (folder / name).is_file() else there.get(name.lower()) for name in names if name)
    return next((path for path in found if path and path.is_file()), None)

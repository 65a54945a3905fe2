"""What electron microscopes record of a tilt series: in an MRC file's headers, and in SerialEM's .mdoc."""

import math
import re
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from tomokit import InputError
from tomokit_formats.keyed import read_sections
from tomokit_formats.units import in_metres

SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
"""How much each bit of the header's flags adds to a section's record. The first is the tilt, in 0.01°."""

OLD_FEI_AXIS, OLD_FEI_PIXEL = 10, 11
"""Places among a section's floats, of which the first is the tilt."""

AXIS_IN_TITLE = re.compile(r"tilt ?axis ?angle *= *([-+]?\d+(?:\.\d+)?)", re.IGNORECASE)

Record = dict[str, Any]
"""`angles` and `axis_slant` in degrees and `pixel_size` in metres, each missing or None if it is not recorded."""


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
    spacing = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0
    # Writers that know no pixel size leave 0 or 1.
    main = {"pixel_size": in_metres(spacing, "Å") if spacing != 1 else None}
    main["axis_slant"] = _axis(header.label.tobytes().decode("latin-1"))
    records, notes = {"the header": main, "the extended header": _extended(header, extended, order)}, []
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
        if (slant := record.get("axis_slant")) is not None and abs(slant) <= 360:
            fields.setdefault("axis_slant", math.radians(slant))
        if record.get("pixel_size"):
            fields.setdefault("pixel_size", record["pixel_size"])
    return fields | {"notes": tuple(notes)}


def read_mdoc(path: Path) -> Record:
    """The angles are in the order of the stack's sections, which ZValue numbers."""
    sections = read_sections(path)
    numbered = [(re.fullmatch(r"zvalue *= *(\d{1,9})", section.title), section) for section in sections]
    frames = {int(number[1]): section for number, section in numbered if number}
    if not frames or sorted(frames) != list(range(len(frames))):
        raise InputError(f"{path} needs sections [ZValue = 0], [ZValue = 1] and so on, with none missing.")
    spacing = frames[0].number("PixelSpacing") or sections[0].number("PixelSpacing") or 1
    return {
        "angles": np.array([frames[number].required("TiltAngle") for number in range(len(frames))]),
        "axis_slant": _axis(" ".join(section.title for section in sections)),
        "pixel_size": in_metres(spacing, "Å") if spacing != 1 else None,
    }


def _extended(header: Any, extended: bytes, order: str) -> Record:
    """FEI's headers leave the axis at 0 when they do not know it."""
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
        return {"angles": tilts, "axis_slant": float(axis) or None, "pixel_size": in_metres(float(pixel), "m")}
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
    return {"angles": floats["all"][:, 0], "axis_slant": axis or None, "pixel_size": pixel_size}


def _axis(titles: str) -> float | None:
    return float(found[1]) if (found := AXIS_IN_TITLE.search(titles)) else None


def _first_there(folder: Path, *names: str) -> Path | None:
    there = {path.name.lower(): path for path in folder.iterdir()}
    found = (folder / name if (folder / name).is_file() else there.get(name.lower()) for name in names if name)
    return next((path for path in found if path and path.is_file()), None)

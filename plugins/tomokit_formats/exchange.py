"""Data Exchange, the format of TomoPy and of our own datasets."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tomokit import InputError, Scan
from tomokit_formats.hdf5 import Hdf5, metres
from tomokit_formats.hdf5_frames import open_file
from tomokit_formats.units import pixel_at_axis

KNOWN_VERSION = 2
"""Of the group /tomokit."""

OURS = {"sigma": "sigma", "pixel_size": "pixel_size", "source_distance": "source_distance"}
OURS |= {"axis_slant": "slant", "axis_nod": "nod"}
"""Fields of a Scan, and the attributes of /tomokit that hold them."""

UNSIGNED = (
    "Recorded axis: it is ignored, as the release that wrote this file kept each maker's own sign. "
    "Convert the scan again, or give slant=DEGREES."
)

PIXEL_AT_SAMPLE = (
    "detector/actual_pixel_size_x",
    "detector/x_actual_pixel_size",
    "detection_system/objective/resolution",
)


class DataExchange(Hdf5):
    """Data Exchange: /exchange/data with its flats, darks and angles."""

    name = "exchange"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not super().recognises(path):
            return False
        with open_file(path) as file:
            return "exchange/data" in file

    def read(self, path: Path, member: str | None) -> Scan:
        if member and member.strip("/") != "exchange/data":
            return super().read(path, member)
        with open_file(path) as file:
            ours = dict(file["tomokit"].attrs) if "tomokit" in file else {}
            recorded = _geometry(file.get("measurement/instrument", {}))
            recorded |= {name: file[f"tomokit/{name}"][()] for name in ("shifts", "ctf") if f"tomokit/{name}" in file}
            recorded["simulated"] = "tomokit/truth" in file
        if (version := ours.get("format_version", KNOWN_VERSION)) > KNOWN_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this tomokit reads up to {KNOWN_VERSION}. Upgrade tomokit."
            )
        recorded |= {field: float(ours[name]) for field, name in OURS.items() if name in ours}
        scan = super().read(path, "/exchange/data")
        return replace(scan, notes=(*scan.notes, *[UNSIGNED] * ("axis_slant" in ours)), **recorded)


def _geometry(instrument: Any) -> dict[str, Any]:
    source = metres(instrument, "source/distance", "source/geometry/translation/distances")
    detector = metres(instrument, "detector/distance", "detector/geometry/translation/distances")
    pixel = metres(instrument, *PIXEL_AT_SAMPLE)
    # Behind a lens, the camera's own pitch says nothing about the sample.
    if not pixel and source and detector and "detector/objective" not in instrument:
        pixel = pixel_at_axis(metres(instrument, "detector/pixel_size_x", "detector/x_pixel_size"), source, detector)
    return {"pixel_size": pixel, "source_distance": source}

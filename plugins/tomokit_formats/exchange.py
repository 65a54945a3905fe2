"""Data Exchange, the format of TomoPy and of our own datasets."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

import tomokit
from tomokit import InputError, Scan
from tomokit_formats.hdf5 import Hdf5, Hdf5Frames, metres, open_file
from tomokit_formats.hdf5_text import text

KNOWN_VERSION = 1
"""Of the group /tomokit."""

DETECTOR = "measurement/instrument/detector"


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
            frames = Hdf5Frames.of(path, file, "exchange/data")
            axes = text(file["exchange/data"], "axes")
            scan = Scan(
                frames=Hdf5Frames.of(path, file, "exchange/data", _order(axes, len(frames.shape))),
                flats=_fields(path, file, "exchange/data_white", axes),
                darks=_fields(path, file, "exchange/data_dark", axes),
                angles=self._angles(file.get("exchange/theta")),
                pixel_size=metres(file.get(f"{DETECTOR}/actual_pixel_size_x"))
                or metres(file.get(f"{DETECTOR}/x_actual_pixel_size")),
            )
            return _with_our_additions(path, scan, file["tomokit"].attrs) if "tomokit" in file else scan

    def _angles(self, theta: h5py.Dataset | None) -> NDArray[Any] | None:
        if theta is None or not theta.size:
            return None
        angles, label = theta[()], text(theta, "units")
        # The standard says degrees, but radians with no label are common, and no scan spans under 7°.
        return tomokit.as_radians(
            angles, self.options.angle_unit, label or ("degrees" if abs(angles).max() > 7 else "")
        )


def _order(axes: str, dimensions: int) -> tuple[int, ...] | None:
    """Where theta, y and x are stored, by an attribute such as y:theta:x."""
    names = [name.partition("_")[0] for name in re.findall(r"\w+", axes.lower())]
    wanted = ["theta", "y", "x"] if dimensions == 3 else ["theta", "x"]
    return tuple(map(names.index, wanted)) if len(names) == dimensions and sorted(names) == sorted(wanted) else None


def _fields(path: Path, file: h5py.File, name: str, data_axes: str) -> NDArray[Any] | None:
    if name not in file:
        return None
    dimensions = len(Hdf5Frames.of(path, file, name).shape)
    return Hdf5Frames.of(path, file, name, _order(text(file[name], "axes") or data_axes, dimensions)).whole()


def _with_our_additions(path: Path, scan: Scan, attributes: Any) -> Scan:
    if (version := attributes.get("format_version", KNOWN_VERSION)) > KNOWN_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this tomokit reads up to {KNOWN_VERSION}. Upgrade tomokit."
        )
    recorded: dict[str, Any] = {name: float(attributes[name]) for name in ("sigma", "pixel_size") if name in attributes}
    return replace(scan, **recorded)

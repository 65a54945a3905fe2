"""The files of electron microscopes' own programs, and of HyperSpy, through RosettaSciIO."""

import math
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomokit import InputError, Scan
from tomokit_formats.hdf5 import Hdf5
from tomokit_formats.units import in_metres, recorded_angles

MODULES = {".dm3": "digitalmicrograph", ".dm4": "digitalmicrograph", ".emd": "emd", ".hspy": "hspy"}


class Rosetta(Hdf5):
    """Gatan DM3 and DM4, Velox and Berkeley EMD, and HyperSpy: the one stack, or the one named as in file.emd:HAADF."""

    name = "rosetta"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() in MODULES

    def read(self, path: Path, member: str | None) -> Scan:
        if member and "/" in member:  # A path within HDF5, which needs no extra.
            return super().read(path, member)
        signals = _berkeley(path) or _signals(path)
        stacks = [name for name, signal in signals.items() if len(signal["data"].shape) == 3] or list(signals)
        if (name := member or (stacks[0] if len(stacks) == 1 else "")) not in signals:
            listing = ", ".join(f"{name} {signal['data'].shape}" for name, signal in signals.items()) or "none"
            raise InputError(f"{path} holds these signals: {listing}. Name the scan, as in {path.name}:NAME.")
        axes, notes = signals[name]["axes"], (f"Signal: {name} ({path.name}:NAME).",)
        lengths = [in_metres(float(axis.get("scale", 0)), str(axis.get("units"))) for axis in axes]
        scan = Scan(frames=signals[name]["data"], pixel_size=next(filter(None, lengths[::-1]), None), notes=notes)
        turning = [
            axis for axis in axes if str(axis.get("units")).lower().strip("[]").startswith(("deg", "°", "º", "rad"))
        ]
        if len(turning) != 1:
            return scan
        angles, note = recorded_angles(
            "the axis " + str(turning[0].get("name")), *_tilts(signals[name], turning[0]), self.options
        )
        return replace(scan, axes="theta" if turning[0] is axes[0] else None, angles=angles, notes=(*notes, note))

    def array(self, path: Path, member: str | None) -> Any:
        return super().array(path, member) if member and path.suffix.lower() in (".emd", ".hspy") else None


def _berkeley(path: Path) -> dict[str, Any]:
    """Berkeley's EMD, as RosettaSciIO would give it. That evens out the steps of an axis, and needs emd_group_type."""
    if path.suffix.lower() != ".emd" or not h5py.is_hdf5(path):
        return {}
    members, signals = Hdf5().members(path, None), dict[str, Any]()

    def axis(name: str, size: int) -> dict[str, Any]:
        values = members[name].whole(path).astype(float).ravel()
        step = values[1] - values[0] if len(values) > 1 else 0
        words = {key: members[name].attribute(key) for key in ("name", "units")}
        # Even steps may be given by their first two values.
        listed = values[0] + step * np.arange(size) if len(values) == 2 else values
        return words | {"axis": listed, "scale": abs(step)}

    for name, member in members.items():
        group, _, last = name.rpartition("/")
        scales = [f"{group}/dim{number + 1}" for number in range(len(member.shape))]
        if last == "data" and scales and all(scale in members and math.prod(members[scale].shape) for scale in scales):
            title, axes = group.rpartition("/")[2], list(map(axis, scales, member.shape))
            signals[f"{title}-{len(signals)}" if title in signals else title] = {
                "data": member.load(),
                "axes": axes,
                "metadata": {},
            }
    return signals


def _signals(path: Path) -> dict[str, Any]:
    """By title, with a number added to one that repeats."""
    if not find_spec("rsciio"):
        raise InputError(f"{path} needs RosettaSciIO. In tomokit's folder, run: pip install '.[microscopy]'")
    if (module := MODULES.get(path.suffix.lower())) is None:
        raise InputError(f"The reader 'rosetta' goes by a file's suffix, which must be one of {', '.join(MODULES)}.")
    import_module("hdf5plugin")
    options = {"select_type": "images"} if module == "emd" else {}
    signals: dict[str, Any] = {}
    for number, signal in enumerate(import_module(f"rsciio.{module}").file_reader(str(path), lazy=True, **options)):
        title = str(signal["metadata"].get("General", {}).get("title") or number).replace("/", "-")
        signals[f"{title}-{number}" if title in signals else title] = signal
    return signals


def _tilts(signal: dict[str, Any], axis: dict[str, Any]) -> tuple[Any, str]:
    """ETSpy keeps each frame's tilt beside an axis that has only their mean step."""
    listed = np.ravel(signal["metadata"].get("Tomography", {}).get("_sig_tilts", {}).get("data", []))
    if len(listed) == axis.get("size") and np.ptp(listed) > 0:
        return listed, "degrees"
    return axis["axis"] if "axis" in axis else axis["offset"] + axis["scale"] * np.arange(axis["size"]), axis["units"]

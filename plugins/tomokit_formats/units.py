"""Lengths and angles as files state them."""

import math
import re
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

import tomokit
from tomokit import InputError, Options

METRES = {
    "m": 1,
    "cm|centim": 1e-2,
    "mm|millim": 1e-3,
    "[uµμ]m|microm|micron": 1e-6,
    "nm|nanom": 1e-9,
    "pm|picom": 1e-12,
}
METRES["[aå]|[aå]ngstr(o|ö|oe)m"] = 1e-10


class AngleOptions(Options):
    angle_unit: Literal["auto", "degrees", "radians"] = "auto"
    """The unit of the recorded angles. By default, what the file says, or else what their range shows."""


def in_metres(length: float, unit: str) -> float | None:
    """None if the unit is unknown, or the length is not positive."""
    unit = re.sub(r"[][_]", "", unit.lower())  # EMD writes [n_m].
    sizes = [size for words, size in METRES.items() if re.fullmatch(f"({words})(eter|etre)?s?", unit)]
    return length * sizes[0] if sizes and 0 < length < math.inf else None


def recorded_angles(name: str, values: ArrayLike, label: str, options: Any) -> tuple[NDArray[np.float64] | None, str]:
    """`values` in radians, and a note on their unit. Most solvers never use them, so a doubt does not stop the run."""
    try:
        angles = tomokit.as_radians(values, options.angle_unit, label)
    except InputError as doubt:
        return None, f"Angles: {name} is ignored. {doubt}"
    sizes = {"radians": 1, "degrees": math.pi / 180, "milliradians": 1e-3, "microradians": 1e-6}
    unit = min(sizes, key=lambda unit: np.nansum(np.abs(angles - np.multiply(values, sizes[unit]))))
    return angles, f"Angles: {name}, in {unit} (angle_unit=degrees|radians)."


def pixel_at_axis(pitch: float | None, source: float | None, detector: float | None) -> float | None:
    """A pixel as seen at the axis, from the detector's pitch and the axis's distances to source and detector."""
    return pitch * source / (source + detector) if pitch and source and detector else pitch


def binning(recorded: tuple[float, float] | None, shape: tuple[int, ...], origin: str) -> tuple[float, list[str]]:
    """How many of the pixels that `origin` describes span one of the frames', and any note. NaN if that is unknown."""
    size = shape[-2:]
    if recorded is None or sorted(recorded) == sorted(size) or min(size) < 1:
        return 1, []
    start = f"Size: {origin} describes frames of {recorded[0]:g} × {recorded[1]:g}, and these are {size[0]} × {size[1]}"
    # Programs drop the pixels that fill no bin, and may turn the frames. Super-resolution doubles both sides.
    factor = 0.5 if max(size) == 2 * max(recorded) else round(max(recorded) / max(size))
    if factor > 0 and all(abs(was / factor - now) < 2 for was, now in zip(sorted(recorded), sorted(size), strict=True)):
        return factor, [f"{start}. They are taken as binned by {factor:g}, and not as cropped."] * (factor != 1)
    if recorded[0] == size[0] or recorded[1] == size[1]:
        return 1, [f"{start}. They are taken as cropped."]
    return math.nan, [f"{start}. They may be binned or cropped, so its pixel size is ignored."]

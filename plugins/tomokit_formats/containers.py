"""Files of named arrays, and finding the scan among them."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import Frames, InputError, Reader, Scan
from tomokit_formats.files import check_fits
from tomokit_formats.units import AngleOptions, recorded_angles

ROLES = {
    "frames": r"sino(gram)?s?|proj(s|ections?)?|data|frames|counts|stack",
    "flats": r"(data_)?(flat|white|bright)s?(_?fields?)?|open_?beam",
    "darks": r"(data_)?darks?(_?fields?)?",
    "angles": r"(angle|theta|tilt|rotation_angle)s?(_?(deg|rad)[a-z]*)?",
    "mask": r"(pixel_?)?mask",
}


@dataclass(frozen=True)
class Member:
    """A numeric array in a container. `load` gives it, perhaps still on disk, and `attribute` a string about it."""

    shape: tuple[int, ...]
    load: Callable[[], Frames]
    attribute: Callable[[str], str] = lambda key: ""

    def whole(self, path: Path) -> NDArray[Any]:
        check_fits(path, 8 * math.prod(self.shape))
        return np.asarray(self.load()[()])

    @property
    def axes(self) -> list[str] | None:
        """The order that an attribute such as y:theta_white:x declares."""
        names = [name.partition("_")[0] for name in re.findall(r"\w+", self.attribute("axes").lower())]
        return (
            names if len(names) == len(self.shape) and sorted(names) in (["theta", "x"], ["theta", "x", "y"]) else None
        )


class Container(Reader):
    """Flats, darks and angles are taken from beside the frames, by their names."""

    options_type = AngleOptions

    @abstractmethod
    def members(self, path: Path, wanted: str | None) -> Mapping[str, Member]:
        """By full name. If `wanted` is among them, those that are not beside it may be left out."""

    def read(self, path: Path, member: str | None) -> Scan:
        members = self.members(path, member)
        name = _named(members, member) if member else _likeliest(path, members)
        if name is None:
            raise InputError(f"{path} has no numeric array {member!r}. Its arrays are: {_listing(members)}.")
        frames, axes = members[name].load(), members[name].axes
        notes, found = [f"Array: {name} ({path.name}:NAME)."], dict[str, Any]()
        for other, item in members.items():
            role, beside = role_of(other), other.rpartition("/")[0] == name.rpartition("/")[0]
            if other == name or not beside or role in (None, "frames", "mask", *found) or 0 in item.shape:
                continue
            values: Any = item.whole(path)
            note = f"{role.capitalize()}: {other}."
            if role == "angles":
                values, note = recorded_angles(other, values, unit_label(other, item, values), self.options)
            elif axes and (own := item.axes) and len(own) == len(axes):
                values = values.transpose([own.index(axis) for axis in axes])
            found[role] = values
            notes.append(note)
        return Scan(frames=frames, axes=":".join(axes) if axes else None, notes=tuple(notes), **found)

    def array(self, path: Path, member: str | None) -> tuple[NDArray[Any], str] | None:
        members = self.members(path, member)
        name = _named(members, member) if member else next(iter(members)) if len(members) == 1 else None
        return (values := members[name].whole(path), unit_label(name, members[name], values)) if name else None


def role_of(name: str) -> Any:
    return next((role for role, words in ROLES.items() if re.fullmatch(words, name.rpartition("/")[2], re.I)), None)


def unit_label(name: str, member: Member, values: NDArray[Any]) -> str:
    """Words about the unit of angles: what the file declares, else what its standard does, else their name."""
    if units := member.attribute("units"):
        return f"units: {units}"
    # Data Exchange says degrees, but radians with no label are common, and no scan spans under 7°.
    standard = name.endswith("sample/rotation_angle") or (name.endswith("exchange/theta") and (abs(values) > 7).any())
    return "degrees" if standard else name.rpartition("/")[2]


def _listing(members: Mapping[str, Member]) -> str:
    entries = [f"{name} {member.shape}" for name, member in members.items()]
    return ", ".join(entries[:12] + ["..."] * (len(entries) > 12)) or "none"


def _named(members: Mapping[str, Member], wanted: str) -> str | None:
    spellings = wanted.strip("/"), wanted.replace(".", "/")  # The second is MATLAB's structure.field.
    return next((name for name in members if name.strip("/") in spellings), None)


def _likeliest(path: Path, members: Mapping[str, Member]) -> str:
    candidates = {
        name: member
        for name, member in members.items()
        if sum(length > 1 for length in member.shape) in (2, 3) and role_of(name) in (None, "frames")
    }
    if not candidates:
        raise InputError(f"{path} holds no array of two or three dimensions. Its arrays are: {_listing(members)}.")
    named = [name for name in candidates if role_of(name)]
    choice = named[0] if named else next(iter(candidates))
    # A telling name settles it only against arrays of another shape, such as the object's image.
    alike = [name for name, member in candidates.items() if sorted(member.shape) == sorted(members[choice].shape)]
    if len(candidates) == 1 or len(named) == len(alike) == 1:
        return choice
    raise InputError(
        f"{path} holds several arrays that could be the scan: {_listing(candidates)}. Name one, as in {path}:{choice}"
    )

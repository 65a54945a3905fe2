"""Files of named arrays, and finding the scan among them."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import Frames, InputError, Reader, Scan
from tomokit_formats.files import Joined, check_fits
from tomokit_formats.units import AngleOptions, recorded_angles

ROLES = {
    "frames": r"sino(gram)?s?|proj(s|ections?)?|data|frames|counts|stack",
    "flats": r"(data_)?(flat|white|bright)s?(_?fields?)?|open_?beam",
    "darks": r"(data_)?darks?(_?fields?)?",
    "angles": r"(angle|theta|tilt|rotation_angle)s?(_?(deg|rad)[a-z]*)?",
    "keys": r"image_key",
    "control": r"image_key_control",
    "mask": r"(pixel_?)?mask",
}
PROJECTION, FLAT, DARK = range(3)
"""NeXus's image keys."""

ALIGNMENT = -1
"""In `image_key_control`: a frame taken to check the sample's place, which is no part of the scan."""


@dataclass(frozen=True)
class Member:
    """A numeric array in a container. `load` gives it, perhaps still on disk, and `attribute` a string about it."""

    shape: tuple[int, ...]
    load: Callable[[], Frames]
    attribute: Callable[[str], str] = lambda key: ""
    pixel_size: float | None = None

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
    """Flats, darks and angles are taken from beside the frames, by their names or by its image keys."""

    options_type = AngleOptions

    @abstractmethod
    def members(self, path: Path, wanted: str | None) -> Mapping[str, Member]:
        """By full name. If `wanted` is among them, those that are not its companions may be left out."""

    def read(self, path: Path, member: str | None) -> Scan:
        members = self.members(path, member)
        name = _named(members, member) if member else _likeliest(path, members)
        if name is None:
            raise InputError(f"{path} has no numeric array {member!r}. Its arrays are: {_listing(members)}.")
        return self.scan_of(path, members, name)

    def scan_of(self, path: Path, members: Mapping[str, Member], name: str) -> Scan:
        """The array `name`, with its companions among the `members`."""
        frames, axes = members[name].load(), members[name].axes
        notes, found = [f"Array: {name} ({path.name}:NAME)."], dict[str, Any]()
        for other, item in members.items():
            role = role_of(other)
            if (
                other == name
                or not is_companion(other, name)
                or role in (None, "frames", "mask", *found)
                or 0 in item.shape
            ):
                continue
            values: Any = item.whole(path)
            note = f"{role.capitalize()}: {other}."
            if role == "angles":
                values, note = recorded_angles(other, values, unit_label(other, item, values), self.options)
            elif role in ("keys", "control"):
                found[role] = values.ravel()
                continue
            elif axes and (own := item.axes) and len(own) == len(axes):
                values = values.transpose([own.index(axis) for axis in axes])
            found[role] = values
            notes.append(note)
        keys, control = found.pop("keys", None), found.pop("control", None)
        order, pixel = ":".join(axes) if axes else None, members[name].pixel_size
        scan = Scan(frames=frames, axes=order, pixel_size=pixel, notes=tuple(notes), **found)
        return scan if keys is None else _sorted_by_keys(path, scan, keys, keys if control is None else control)

    def array(self, path: Path, member: str | None) -> tuple[NDArray[Any], str] | None:
        members = self.members(path, member)
        name = _named(members, member) if member else next(iter(members)) if len(members) == 1 else None
        return (values := members[name].whole(path), unit_label(name, members[name], values)) if name else None


def role_of(name: str) -> Any:
    return next((role for role, words in ROLES.items() if re.fullmatch(words, name.rpartition("/")[2], re.I)), None)


def is_companion(other: str, name: str) -> bool:
    """Whether `other` lies beside the frames `name`, or where NeXus keeps their angles."""
    return other.rpartition("/")[0] == name.rpartition("/")[0] or other == nexus_angles(name)


def nexus_angles(name: str) -> str | None:
    entry = re.fullmatch(r"(.*)/instrument/[^/]+/[^/]+|(.+)/data/[^/]+", name)
    return entry and f"{entry[1] or entry[2] or ''}/sample/rotation_angle"


def unit_label(name: str, member: Member, values: NDArray[Any]) -> str:
    """Words about the unit of angles: what the file declares, else what its standard does, else their name."""
    if units := member.attribute("units"):
        return f"units: {units}"
    # Data Exchange says degrees, but radians with no label are common, and no scan spans under 7°.
    standard = name.endswith("sample/rotation_angle") or (name.endswith("exchange/theta") and (abs(values) > 7).any())
    return "degrees" if standard else name.rpartition("/")[2]


def _sorted_by_keys(path: Path, scan: Scan, keys: NDArray[Any], control: NDArray[Any]) -> Scan:
    count = scan.frames.shape[0]
    if not len(keys) == len(control) == count or PROJECTION not in keys:
        raise InputError(
            f"{path} has {count} frames and {len(keys)} image keys, {np.sum(keys == PROJECTION)} of them "
            "for projections. The scan may have been cut off; export it again."
        )
    picks = [np.flatnonzero((keys == key) & (control != ALIGNMENT)) for key in (PROJECTION, FLAT, DARK)]
    frames, flats, darks = (Joined([scan.frames], chosen) for chosen in picks)
    check_fits(path, 4 * (math.prod(flats.shape) + math.prod(darks.shape)))
    note = "Image keys: {} projections, {} flats and {} darks, and {} invalid or alignment frames that are skipped."
    return replace(
        scan,
        frames=frames,
        axes="theta:y:x" if len(frames.shape) == 3 else "theta:x",
        flats=flats[:] if len(picks[FLAT]) else scan.flats,
        darks=darks[:] if len(picks[DARK]) else scan.darks,
        angles=np.ravel(scan.angles)[picks[0]]
        if scan.angles is not None and scan.angles.size == count
        else scan.angles,
        notes=(*scan.notes, note.format(*map(len, picks), count - sum(map(len, picks)))),
    )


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

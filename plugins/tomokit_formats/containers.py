"""Finding the scan among the named arrays of a container."""

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import tomokit
from tomokit import InputError, Options, Scan
from tomokit_formats.files import check_fits

ROLES = {
    "frames": r"sino(gram)?s?|proj(s|ections?)?|data|frames|counts|stack",
    "flats": r"(data_)?(flat|white|bright)s?(_?fields?)?|open_?beam",
    "darks": r"(data_)?darks?(_?fields?)?",
    "angles": r"(angle|theta|rotation_angle)s?(_?(deg|rad)[a-z]*)?",
}

Shapes = Mapping[str, tuple[int, ...]]


class AngleOptions(Options):
    angle_unit: Literal["auto", "degrees", "radians"] = "auto"
    """The unit of the recorded angles. By default, what the file says, or else what their range shows."""


def scan_among(
    path: Path,
    shapes: Shapes,
    load: Callable[[str], Any],
    member: str | None,
    options: AngleOptions,
    unit_of: Callable[[str], str] = str,
) -> Scan:
    """The scan in a container whose numeric arrays have `shapes`. `load` gives one, perhaps still on disk.

    Flats, darks and angles are taken from beside the frames, by their names. `unit_of` gives words about a unit.
    """
    name = _named(path, shapes, member) if member else _likeliest(path, shapes)
    notes = [f"Array: {name} ({path.name}:NAME)."]
    beside = [other for other in shapes if other != name and other.rpartition("/")[0] == name.rpartition("/")[0]]
    companions: dict[str, Any] = {}
    for role in ("flats", "darks", "angles"):
        found = [other for other in beside if _plays(other, role)]
        if not found:
            continue
        check_fits(path, 4 * math.prod(shapes[found[0]]))
        values = load(found[0])[()]
        try:
            radians = role == "angles"
            companions[role] = tomokit.as_radians(values, options.angle_unit, unit_of(found[0])) if radians else values
            notes.append(f"{role.capitalize()}: {found[0]}.")
        except InputError as doubt:  # Most solvers never use recorded angles, so this need not stop the run.
            notes.append(f"{found[0]} is ignored. {doubt}")
    return Scan(frames=load(name), notes=tuple(notes), **companions)


def _plays(name: str, role: str) -> bool:
    return re.fullmatch(ROLES[role], name.rpartition("/")[2], re.IGNORECASE) is not None


def _listing(shapes: Shapes) -> str:
    entries = [f"{name} {shape}" for name, shape in shapes.items()]
    return ", ".join(entries[:12] + ["..."] * (len(entries) > 12)) or "none"


def _named(path: Path, shapes: Shapes, member: str) -> str:
    for name in shapes:
        if name.strip("/") == member.strip("/"):
            return name
    raise InputError(f"{path} has no numeric array {member!r}. Its arrays are: {_listing(shapes)}.")


def _likeliest(path: Path, shapes: Shapes) -> str:
    candidates = {
        name: shape
        for name, shape in shapes.items()
        if sum(length > 1 for length in shape) in (2, 3) and not (_plays(name, "flats") or _plays(name, "darks"))
    }
    if not candidates:
        raise InputError(f"{path} holds no array of two or three dimensions. Its arrays are: {_listing(shapes)}.")
    named = [name for name in candidates if _plays(name, "frames")]
    choice = named[0] if named else next(iter(candidates))
    # A telling name settles it only against arrays of another shape, such as the object's image.
    alike = [name for name, shape in candidates.items() if sorted(shape) == sorted(candidates[choice])]
    if len(candidates) == 1 or len(named) == len(alike) == 1:
        return choice
    raise InputError(
        f"{path} holds several arrays that could be the scan: {_listing(candidates)}. Name one, as in {path}:{choice}"
    )

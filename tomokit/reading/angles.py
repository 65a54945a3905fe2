"""Files of angles, and of distributions over angles."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError
from tomokit.reading.faults import blamed_on, check_readable
from tomokit.reading.options import AngleUnit, ReadOptions
from tomokit.reading.scans import read, reader_for, split_member
from tomokit.reading.tables import Table, read_table
from tomokit.registry import Registry

UNITS = {
    name: (re.compile(rf"(?<![a-zµμ])({words})(?![a-z]){signs}"), radians)
    for name, words, signs, radians in (
        ("degrees", "deg(ree)?s?|grad", "|°|º", math.pi / 180),
        ("radians", "rad(ian)?s?", "", 1.0),
        ("milliradians", "(m|milli)rad(ian)?s?", "", 1e-3),
        ("microradians", "([uµμ]|micro)rad(ian)?s?", "", 1e-6),
    )
}
"""How each unit is written, and its size in radians."""

IN_DEGREES = (".tlt", ".rawtlt")
"""IMOD's lists of tilts."""

ANY_UNIT = "|".join(pattern.pattern for pattern, _ in UNITS.values())
ANGLE_NAME = re.compile(rf"angle|theta|θ|phi|tilt|rotation|winkel|{ANY_UNIT}")
QUANTITY = re.compile(rf"\d[ -]?({ANY_UNIT})")
"""As in the title "A 180° scan", which says nothing about the unit of the numbers below it."""

OTHER_NAME = re.compile(r"uncertainty|error|sigma|std|index")
COUNTER_NAME = re.compile(r"(counter|frame|image|projection|view|number|no|nr|id)\W*$")
WEIGHT_NAME = re.compile(r"pmf|prob|weight|density|count|freq|^p$")

RADIAN_SPAN, DEGREE_SPAN = 4 * math.pi + 0.1, 40
"""Two turns in radians would be a useless scan in degrees, and nobody records more than six turns in radians."""

PMF_BINS = 720
"""For a distribution whose angles are not those of equal bins over the full turn."""


def as_radians(angles: ArrayLike, unit: AngleUnit = "auto", label: str = "") -> NDArray[np.float64]:
    """`angles` in radians. Their unit is `unit`, else the one that `label` names, else what their range shows."""
    values = np.array(angles, np.float64)
    return values * UNITS[_unit(values, unit, label)[0]][1]


def may_be_degrees(angles: NDArray[np.float64]) -> bool:
    """Whether angles that were taken as radians span several turns, but would span no more than two as degrees."""
    finite = angles[np.isfinite(angles)]
    return bool(finite.size and RADIAN_SPAN < np.ptp(finite) <= 720)


def read_angles(path: str | Path, options: ReadOptions | None = None) -> NDArray[np.float64]:
    """One angle for each projection, in radians. NaN marks one that is not known."""
    return load_angles(path, options or ReadOptions())[0]


def load_angles(
    path: str | Path, options: ReadOptions, registry: Registry | None = None
) -> tuple[NDArray[np.float64], str]:
    """As `read_angles`, with a sentence on the unit that was chosen."""
    registry = registry or Registry.installed()
    if (table := _table(path, options, registry, ("angles", "exchange/theta", "tomokit/truth/angles"))) is None:
        return _of_scan(path, options, registry)
    named = [i for i, name in enumerate(table.names) if ANGLE_NAME.search(name) and not OTHER_NAME.search(name)]
    column = named[0] if named else _only_column(path, table, "angle")
    angles = table.values[:, column]
    if np.isinf(angles).any() or np.isnan(angles).all():
        raise InputError(f"{path} holds angles that are infinite, or none at all. Check the file.")
    usual = "degrees" if Path(path).suffix.lower() in IN_DEGREES else None
    unit, reason = _unit(angles, options.angle_unit, _label(table, column), usual)
    span = f"{len(angles):,} from {np.nanmin(angles):.4g} to {np.nanmax(angles):.4g}"
    return angles * UNITS[unit][1], f"Given angles: {span}, in {unit} {reason} (angle_unit=degrees|radians)."


def read_pmf(path: str | Path, options: ReadOptions | None = None) -> NDArray[np.float64]:
    """The probabilities of J equal bins over the full turn, bin j centred on 2πj/J.

    The file holds those weights, or angles and their weights, in which case other angles have none.
    """
    options = options or ReadOptions()
    if (table := _table(path, options, Registry.installed(), ("pmf", "tomokit/truth/pmf"))) is None:
        raise InputError(f"{path} has no array `pmf`. Name the right one, as in {path}:NAME.")
    columns = range(table.values.shape[1])
    named = [i for i in columns if WEIGHT_NAME.search(table.names[i])]
    column = named[0] if named else 1 if len(columns) == 2 else _only_column(path, table, "pmf")
    weights = table.values[:, column]
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise InputError(f"{path} is no distribution: its weights must be finite, not negative and not all zero.")
    others = [i for i in columns if i != column]
    places = [i for i in others if ANGLE_NAME.search(table.names[i])] or [
        i for i in others if not _counts_lines(table.values[:, i])
    ]
    if not places and others and len(weights) == 180 and not table.names[others[0]]:
        raise InputError(f"{path}: the first column may be degrees or bin numbers. Head it `degrees` or `bin`.")
    if places:
        angles = as_radians(table.values[:, places[0]], options.angle_unit, _label(table, places[0]))
        weights = _on_equal_bins(path, angles, weights)
    return weights / weights.sum()


def _unit(angles: NDArray[np.float64], unit: AngleUnit, label: str, usual: str | None = None) -> tuple[str, str]:
    """The unit's name, and why it was chosen."""
    if unit != "auto":
        return unit, "as given"
    if len(named := [name for name, (pattern, _) in UNITS.items() if pattern.search(label.lower())]) == 1:
        return named[0], "as the file says"
    if not named and (stated := re.search(r"\bunits? *[:=] *(\S+)", label.lower())):
        raise InputError(
            f"The angles' unit {stated[1]!r} is not known. Convert them, or say which they are in with "
            "--set angle_unit=degrees or --set angle_unit=radians."
        )
    return (usual, "as the format has it") if usual else (_unit_by_range(angles), "as their range shows")


def _unit_by_range(angles: NDArray[np.float64]) -> AngleUnit:
    finite = angles[np.isfinite(angles)]
    span = np.ptp(finite) if finite.size else 0
    if span <= RADIAN_SPAN:
        return "radians"
    if span >= DEGREE_SPAN or np.all(finite % 0.25 == 0):
        return "degrees"
    raise InputError(
        f"Angles from {finite.min():g} to {finite.max():g} may be in degrees or radians. "
        "Say which with --set angle_unit=degrees or --set angle_unit=radians."
    )


def _label(table: Table, column: int) -> str:
    """The column's own heading if that names a unit, else all the words in the file."""
    name, remarks = (QUANTITY.sub("", words) for words in (table.names[column], table.remarks))
    return name if re.search(ANY_UNIT, name) else remarks


def _table(source: str | Path, options: ReadOptions, registry: Registry, members: tuple[str, ...]) -> Table | None:
    """The file's numbers as columns. In a container, the first of `members` that is there. None if none is."""
    path, member = split_member(source)
    with blamed_on(path):
        if not path.is_dir():
            check_readable(path)
        reader = reader_for(path, ReadOptions(angle_unit=options.angle_unit), registry)
        if path.suffix.lower() == ".npy":
            values, unit = np.load(path, mmap_mode="r", allow_pickle=False), ""
        elif reader is None or reader.name == "text":
            table = read_table(path, options.decimal)
            if len(table.values) > 1:
                return table
            values, unit = table.values, table.remarks
        elif found := next(
            filter(None, (reader.array(path, name) for name in ([member] if member else [*members, None]))), None
        ):
            values, unit = found[0], found[1].lower()
        elif member:
            raise InputError(f"{path} has no numeric array {member!r}. Check the name, which follows the colon.")
        else:
            return None
        values = np.squeeze(values)
        if values.ndim > 2 or values.size == 0 or values.dtype.kind not in "uif":
            raise InputError(f"{path} holds {values.dtype} values of shape {values.shape}. Give a list of numbers.")
        values = np.array(values, np.float64, ndmin=1)
        values = values.reshape(len(values), -1)
    return Table(values, ("",) * values.shape[1], unit)


def _of_scan(path: str | Path, options: ReadOptions, registry: Registry) -> tuple[NDArray[np.float64], str]:
    scan = read(path, ReadOptions(angle_unit=options.angle_unit), registry)
    notes = " ".join(note for note in scan.notes if note.startswith("Angles:"))
    if scan.angles is None:
        raise InputError(f"{path} records no angles that can be used. {notes or f'Name an array, as in {path}:NAME.'}")
    return scan.angles, f"Given angles: those of the scan {Path(path).name}. {notes}".strip()


def _counts_lines(column: NDArray[np.float64]) -> bool:
    return bool(column[0] in (0, 1) and np.all(np.diff(column) == 1))


def _only_column(path: str | Path, table: Table, heading: str) -> int:
    """The one column that is more than line numbers."""
    width = table.values.shape[1]
    if width == 1 or (width == 2 and _counts_lines(table.values[:, 0])):
        name = table.names[-1]
        is_counter = COUNTER_NAME.match(name) and _counts_lines(table.values[:, -1])
        is_other = OTHER_NAME.match(name) or name.startswith("time") or (heading == "pmf" and ANGLE_NAME.match(name))
        if is_counter or is_other:
            raise InputError(f"{path} has numbers only under {name!r}. It needs a column headed `{heading}`.")
        return width - 1
    raise InputError(f"{path} has {width} columns. Keep only one, or put the heading `{heading}` above the right one.")


def _on_equal_bins(path: str | Path, angles: NDArray[np.float64], weights: NDArray[np.float64]) -> NDArray[np.float64]:
    if len(angles) < 2 or not np.isfinite(angles).all():
        raise InputError(f"{path} needs two or more lines, each with an angle and its weight.")
    order = np.argsort(angles)
    angles, weights = angles[order], weights[order]
    step = np.median(np.diff(angles))
    if abs(angles[-1] - angles[0] - math.tau) < step / 10:  # Both 0° and 360° are listed.
        angles, weights = angles[:-1], weights[:-1]
    if step <= 0 or angles[-1] - angles[0] > math.tau:
        raise InputError(f"{path} repeats its angles or spans more than a turn. Check them, or --set angle_unit.")
    if np.allclose(angles, np.arange(len(angles)) * math.tau / len(angles), rtol=0, atol=step / 10):
        return weights
    # Each weight is spread evenly over its own bin, and the cumulative sum is read at the new bins' edges.
    edges = np.concatenate([[angles[0] - step / 2], (angles[1:] + angles[:-1]) / 2, [angles[-1] + step / 2]])
    edges -= math.tau * (edges[0] // math.tau)
    new_edges = (np.arange(3 * PMF_BINS + 1) - 0.5) * (math.tau / PMF_BINS)
    cumulative = np.interp(new_edges, edges, np.concatenate([[0], np.cumsum(weights)]))
    return np.diff(cumulative).clip(0).reshape(3, PMF_BINS).sum(0)

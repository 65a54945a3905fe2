"""From a path or an array to a Scan whose frames are (projections, rows, columns)."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Reader, Scan
from tomokit.reading.arranged import Arranged, Axes
from tomokit.reading.arrays import as_array
from tomokit.reading.faults import blamed_on, check_readable
from tomokit.reading.options import ReadOptions
from tomokit.reading.orientation import NAMES, STORED, Order, likeliest_order
from tomokit.registry import Registry

MOST_PROJECTIONS, MOST_PIXELS, MOST_VALUES = 20_000_000, 16_384, 10**12
"""The limits of size: projections in a scan, rows or columns in a frame, and values in all."""


def read(
    source: str | Path | ArrayLike | Scan, options: ReadOptions | None = None, registry: Registry | None = None
) -> Scan:
    """Open a file, a folder of frames, `file.h5:/member` or an array. Large data stay on disk until sliced."""
    options = options or ReadOptions()
    if isinstance(source, str | os.PathLike):
        origin, scan = os.fspath(source), _open(source, options, registry or Registry.installed())
    elif isinstance(source, Scan):
        origin, scan = "The array", source
    else:  # HDF5, Zarr and Dask arrays may be larger than memory.
        frames: Any = source if hasattr(source, "chunks") else as_array(source, "The input")
        origin, scan = "The array", Scan(frames=frames)
    with blamed_on(origin):
        return _with_companions(_arrange(scan, options, origin))


def split_member(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """`file.h5:/member` as the file and the member. A file whose own name has a colon comes first."""
    text = os.path.expanduser(source)  # noqa: PTH111  (Path would fold the slashes of the member)
    if not os.path.exists(text):  # noqa: PTH110  (unlike Path's, it does not raise for an impossible name)
        for place in (place for place, character in enumerate(text) if character == ":"):
            if os.path.isfile(text[:place]):  # noqa: PTH113
                return Path(text[:place]), text[place + 1 :] or None
    return Path(text), None


def _open(source: str | os.PathLike[str], options: ReadOptions, registry: Registry) -> Scan:
    path, member = split_member(source)
    with blamed_on(path):
        if not path.is_dir():
            check_readable(path)
        reader = _reader_for(path, registry) if options.format == "auto" else registry.get(Reader, options.format)
        shared = {key: value for key, value in options if key in reader.options_type.model_fields}
        scan = reader(**shared).read(path, member)
    return replace(scan, notes=(f"Format: {reader.name} (format=NAME).", *scan.notes))


def _reader_for(path: Path, registry: Registry) -> type[Reader]:
    readers = registry.all(Reader)
    willing, failures = [], []
    for reader in readers.values():
        try:
            willing += [reader] if reader.recognises(path) else []
        except Exception as error:  # One faulty reader must not stop the others.
            failures.append(error)
    if willing:
        # A third party's reader is the specialist, and so is a subclass of another that is willing.
        chosen = max(willing, key=lambda part: (not registry.origin(part).endswith("(tomokit)"), len(part.mro())))
        return registry.get(Reader, chosen.name)
    if failures:
        raise failures[0]
    if path.is_dir():
        raise InputError(f"The folder {path} holds no TIFF frames. Give a file, or a folder with one TIFF per frame.")
    raise InputError(
        f"{path} is damaged, or in no format that is known here ({', '.join(readers)}). "
        "Export it as one of these, or name its format with --set format=NAME."
    )


def _arrange(scan: Scan, options: ReadOptions, origin: str) -> Scan:
    shape = tuple(int(length) for length in scan.frames.shape)
    axes = list(range(len(shape))) if len(shape) <= 3 else [axis for axis, length in enumerate(shape) if length > 1]
    if len(axes) not in (2, 3) or 0 in shape:
        raise InputError(
            f"{origin} has shape {shape}. Give a sinogram (projections, columns) "
            "or a stack (projections, rows, columns)."
        )
    _check_limits(sorted(shape, reverse=True), origin, shape)
    stored: Axes = (axes[0], axes[1] if len(axes) == 3 else None, axes[-1])
    frames = Arranged(scan.frames, stored, origin)
    frames[:1, :1, :1]  # Shows at once whether the values are numbers.
    if options.axes != "auto":
        chosen, reason = _named_axes(options.axes, axes, shape), "as given"
    elif (order := likeliest_order(frames, _possible_orders(scan, frames.shape))) is None:
        usual, other = ("theta:x", "x:theta") if len(axes) == 2 else ("theta:y:x", "another order such as y:x:theta")
        raise InputError(
            f"{origin} has shape {shape}, and its values leave open which axis counts the projections. "
            f"Say which with --set axes={usual} if it is the first, or else with {other}."
        )
    else:
        chosen = cast(Axes, tuple(stored[axis] for axis in order))
        reason = "as stored" if order == STORED else "which fits the values best"
    frames = replace(frames, axes=chosen)
    _check_limits(frames.shape, origin, shape)
    layout = ":".join(NAMES[chosen.index(axis)] for axis in axes if axis in chosen)
    count, rows, width = frames.shape
    note = f"Axes: {layout}, {reason}: {count:,} projections of {rows} × {width} pixels (axes=ORDER)."
    return replace(scan, frames=frames, notes=(*scan.notes, note))


def _within_limits(lengths: Sequence[int]) -> bool:
    return lengths[0] <= MOST_PROJECTIONS and max(lengths[1:]) <= MOST_PIXELS and math.prod(lengths) <= MOST_VALUES


def _check_limits(lengths: Sequence[int], origin: str, shape: tuple[int, ...]) -> None:
    if not _within_limits(lengths):
        raise InputError(
            f"{origin} has shape {shape}, and the limits are {MOST_PROJECTIONS:,} projections of "
            f"{MOST_PIXELS:,} × {MOST_PIXELS:,} pixels, and {MOST_VALUES:,} values in all. "
            "Give a part of it, or bin it."
        )


def _possible_orders(scan: Scan, shape: tuple[int, ...]) -> list[Order]:
    """The orders of the axes that the limits and the rest of the file allow."""
    flats = np.empty(0) if scan.flats is None else np.asarray(scan.flats)
    if scan.sigma is not None or (flats.size and flats.shape[-1:] == shape[-1:] and _counted(scan, shape[0])):
        return [STORED]
    orders = [order for order in permutations(STORED) if _within_limits([shape[axis] for axis in order])]
    return [order for order in orders if _counted(scan, shape[order[0]])] or orders


def _counted(scan: Scan, projections: int) -> bool:
    """Whether the recorded angles, if any, are as many as `projections`."""
    return scan.angles is None or np.size(scan.angles) == projections


def _named_axes(layout: str, axes: list[int], shape: tuple[int, ...]) -> Axes:
    names = layout.split(":")
    if len(names) == 2 and len(axes) == 3:
        axes = [axis for axis in axes if shape[axis] > 1]
    if len(names) != len(axes):
        raise InputError(f"axes={layout} names {len(names)} axes, but the input has shape {shape}.")
    named = dict(zip(names, axes, strict=True))
    return named["theta"], named.get("y"), named["x"]


def _with_companions(scan: Scan) -> Scan:
    """Bring flats, darks and angles to the frames' shape."""
    frames = cast(Arranged, scan.frames)
    angles, notes = None if scan.angles is None else as_array(scan.angles, "`angles`").astype(float).ravel(), scan.notes
    if angles is not None and len(angles) != frames.shape[0]:
        notes += (
            f"Angles: the {len(angles)} that are recorded are ignored, as there are {frames.shape[0]} projections.",
        )
        angles = None
    flats, darks = _fields(scan.flats, frames, "flats"), _fields(scan.darks, frames, "darks")
    return replace(scan, flats=flats, darks=darks, angles=angles, notes=notes)


def _fields(fields: NDArray[Any] | None, frames: Arranged, name: str) -> NDArray[Any] | None:
    if fields is None or np.size(fields) == 0:
        return None
    fields, (_, rows, width) = np.asarray(fields), frames.shape
    if fields.ndim == len(frames.stored.shape):
        arranged = replace(frames, stored=fields)
        if arranged.shape[1:] == (rows, width):
            return arranged[:]
    _, y, x = frames.axes
    fields = fields.T if fields.ndim == 2 and y is not None and y > x else fields
    if fields.shape[-2:] == (rows, width) or (rows == 1 and fields.ndim <= 2 and fields.shape[-1:] == (width,)):
        return fields.reshape(-1, rows, width)
    raise InputError(
        f"{frames.origin} has {name} of shape {fields.shape}, but frames of {rows} × {width} pixels. "
        "Crop them alike, or give the frames' order with --set axes=ORDER."
    )

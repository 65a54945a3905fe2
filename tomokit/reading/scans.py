"""From a path or an array to a Scan whose frames are (projections, rows, columns)."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from itertools import permutations
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Frames, Reader, Scan
from tomokit.reading.arranged import Arranged, Axes
from tomokit.reading.arrays import as_array
from tomokit.reading.faults import blamed_on, check_readable
from tomokit.reading.options import ReadOptions
from tomokit.reading.orientation import NAMES, STORED, Order, likeliest_order
from tomokit.reading.text import printable
from tomokit.reading.tilt_order import in_order_of_frames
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
        if isinstance(frames, h5py.Dataset):
            import_module("hdf5plugin")  # Registers the filters that it may be packed with.
    with blamed_on(origin):
        scan = _with_companions(_arrange(scan, options, origin))
        if scan.angles is None or not isinstance(source, str | os.PathLike):
            return scan
        angles, notes = in_order_of_frames(scan.angles, scan.frames)
    return replace(scan, angles=angles, notes=(*scan.notes, *notes))


def split_member(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """`file.h5:/member` as the file and the member. A file whose own name has a colon comes first."""
    text = os.path.expanduser(source)  # noqa: PTH111  (Path would fold the slashes of the member)
    if not os.path.exists(text):  # noqa: PTH110  (unlike Path's, it does not raise for an impossible name)
        for place in (place for place, character in enumerate(text) if character == ":"):
            if os.path.exists(text[:place]):  # noqa: PTH110
                return Path(text[:place]), text[place + 1 :] or None
    return Path(text), None


def _open(source: str | os.PathLike[str], options: ReadOptions, registry: Registry) -> Scan:
    path, member = split_member(source)
    with blamed_on(path):
        if not path.is_dir():
            check_readable(path)
        reader = reader_for(path, options, registry)
        if reader is None:
            raise _unknown(path, registry)
        scan = reader.read(path, member)
    return replace(scan, notes=(f"Format: {reader.name} (format=NAME).", *scan.notes))


def reader_for(path: Path, options: ReadOptions, registry: Registry) -> Reader | None:
    """The reader that `options` names, else the one that recognises `path`, with its share of the options."""
    willing, failures = [], []
    for reader in registry.all(Reader).values() if options.format == "auto" else ():
        try:
            willing += [reader] if reader.recognises(path) else []
        except Exception as error:  # One faulty reader must not stop the others.
            failures.append(error)
    if options.format == "auto" and not willing:
        if failures:
            raise failures[0]
        return None
    # A third party's reader is the specialist, and so is a subclass of another that is willing.
    willing.sort(key=lambda part: (registry.origin(part).endswith("(tomokit)"), -len(part.mro())))
    reader = registry.get(Reader, willing[0].name if willing else options.format)
    return reader(**{key: value for key, value in options if key in reader.options_type.model_fields})


def _unknown(path: Path, registry: Registry) -> InputError:
    if path.is_dir():
        return InputError(f"The folder {path} holds no TIFF frames. Give a file, or a folder with one TIFF per frame.")
    return InputError(
        f"{path} is in no format that is known here ({', '.join(registry.all(Reader))}), or its first bytes are "
        "damaged. Export it as one of these, or name its format with --set format=NAME."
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
    if getattr(scan.frames, "is_unwritten", False):  # HDF5 would give zeros, however many the header promises.
        _check_limits(frames.shape, origin, shape)
        raise InputError(f"{origin} has shape {shape}, but no values were ever written to it. Export it again.")
    frames[:1, :1, :1]  # Shows at once whether the values are numbers.
    if options.axes != "auto":
        chosen, reason = _named_axes(options.axes, axes, shape), "as given"
    elif isinstance(scan.frames, Arranged):  # It was read before, and the guess could only undo what was known then.
        return replace(scan, frames=frames)
    elif scan.axes and scan.axes != "theta":
        chosen, reason = _named_axes(scan.axes, axes, shape), "as the file declares"
    elif (order := likeliest_order(frames, _possible_orders(scan, frames))) is None:
        usual, other = ("theta:x", "x:theta") if len(axes) == 2 else ("theta:y:x", "another order such as y:x:theta")
        raise InputError(
            f"{origin} has shape {shape}, and its values leave open which axis counts the projections. "
            f"Say which with --set axes={usual} if it is the first, or else with {other}."
        )
    else:
        chosen = cast(Axes, tuple(stored[axis] for axis in order))
        reason = "as stored" if order == STORED else "which fits the values best"
        frames = replace(frames, sideways=order == (0, 2, 1))
    frames = replace(frames, axes=chosen)
    _check_limits(frames.shape, origin, shape)
    layout = ":".join(NAMES[chosen.index(axis)] for axis in axes if axis in chosen)
    count, rows, width = frames.shape
    note = f"Axes: {layout}, {reason}: {count:,} projections of {rows} × {width} pixels (axes=ORDER)."
    return replace(scan, frames=frames, axes=None, notes=(*scan.notes, note))


def _within_limits(lengths: Sequence[int]) -> bool:
    return lengths[0] <= MOST_PROJECTIONS and max(lengths[1:]) <= MOST_PIXELS and math.prod(lengths) <= MOST_VALUES


def _check_limits(lengths: Sequence[int], origin: str, shape: tuple[int, ...]) -> None:
    if not _within_limits(lengths):
        raise InputError(
            f"{origin} has shape {shape}, and the limits are {MOST_PROJECTIONS:,} projections of "
            f"{MOST_PIXELS:,} × {MOST_PIXELS:,} pixels, and {MOST_VALUES:,} values in all. "
            "Give a part of it, or bin it."
        )


def _possible_orders(scan: Scan, frames: Arranged) -> list[Order]:
    """The orders of the axes that the limits and the rest of the file allow."""
    shape, flats = frames.shape, np.empty(0) if scan.flats is None else np.asarray(scan.flats)

    def declared(order: Sequence[int]) -> bool:
        # A recorded slant says how the frames lie, and to swap rows and columns would mirror them.
        return (scan.axes is None or order[0] == 0) and (scan.axis_slant is None or order[1] < order[2])

    def counted(order: Sequence[int]) -> bool:
        if scan.ctf is not None:
            return tuple(order) == STORED
        return scan.angles is None or math.prod(np.shape(scan.angles)) == shape[order[0]]

    def lit(order: Sequence[int]) -> bool:
        axes = cast(Axes, tuple(frames.axes[axis] for axis in order))
        return flats.size > 0 and _fitted(flats, replace(frames, axes=axes)) is not None

    if scan.sigma is not None or (lit(STORED) and counted(STORED) and flats.shape != scan.frames.shape):
        return [STORED]
    orders = [order for order in permutations(STORED) if _within_limits([shape[axis] for axis in order])]
    for allows in declared, counted, lit:
        orders = list(filter(allows, orders)) or orders
    return orders


def _named_axes(layout: str, axes: list[int], shape: tuple[int, ...]) -> Axes:
    names = layout.split(":")
    if len(names) == 2 and len(axes) == 3:
        axes = [axis for axis in axes if shape[axis] > 1]
    if sorted(names) not in (["theta", "x"], sorted(NAMES)):
        raise InputError(f"The axes {layout!r} are not theta, y and x in some order, as in theta:y:x.")
    if names == list(NAMES) and len(axes) == 2:  # Formats such as MRC store a stack of one frame as a picture.
        return cast(Axes, (None, *axes))
    if len(names) != len(axes):
        raise InputError(f"axes={layout} names {len(names)} axes, but the input has shape {shape}.")
    named = dict(zip(names, axes, strict=True))
    return named["theta"], named.get("y"), named["x"]


def _with_companions(scan: Scan) -> Scan:
    """Check what the file records against the frames, and bring it to their shape."""
    frames, slant = cast(Arranged, scan.frames), scan.axis_slant
    angles, notes = _angles(scan)
    return replace(
        scan,
        flats=_fields(scan.flats, frames, "flats"),
        darks=_fields(scan.darks, frames, "darks"),
        angles=angles,
        axis_slant=slant if slant is None or -math.pi < slant <= math.pi else math.pi - (math.pi - slant) % math.tau,
        shifts=_shifts(scan.shifts, frames),
        ctf=_ctf(scan, frames),
        notes=tuple(map(printable, notes)),
    )


def _angles(scan: Scan) -> tuple[NDArray[np.float64] | None, tuple[str, ...]]:
    """One for each projection, or none, and the scan's notes with the reason."""
    if scan.angles is None:
        return None, scan.notes
    angles, count = as_array(scan.angles, "`angles`").astype(float).ravel(), scan.frames.shape[0]
    if len(angles) != count:
        reason = f"the {len(angles)} that are recorded are ignored, as there are {count} projections"
    elif count > 1 and ((angles == angles[0]).all() or np.isnan(angles).all()):
        reason = "none are recorded, as the file has the same value for every projection"
    else:
        return angles, scan.notes
    return None, (*(note for note in scan.notes if not note.startswith("Angles:")), f"Angles: {reason}.")


def _shifts(shifts: ArrayLike | None, frames: Arranged) -> NDArray[np.float64] | None:
    if shifts is None:
        return None
    values, shape = as_array(shifts, "`shifts`").astype(float), (frames.shape[0], 2)
    if values.shape not in (shape, (2,)):
        raise InputError(f"{frames.origin} has shifts of shape {values.shape}. They must have the shape {shape}.")
    return np.where(np.isfinite(values), values, np.full(shape, np.nan)) if np.isfinite(values).any() else None


def _ctf(scan: Scan, frames: Arranged) -> NDArray[np.float64] | None:
    if scan.ctf is None:
        return None
    values, shape = as_array(scan.ctf, "`ctf`").astype(float), (frames.shape[0], 7)
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(f"{frames.origin} has a `ctf` of shape {values.shape}. Give {shape} finite numbers.")
    return values


def _fields(fields: NDArray[Any] | None, frames: Arranged, name: str) -> NDArray[Any] | None:
    if fields is None or np.size(fields) == 0:
        return None
    if (fitted := _fitted(np.asarray(fields), frames)) is None:
        raise InputError(
            f"{frames.origin} has {name} of shape {np.shape(fields)}, but frames of {frames.shape[1]} × "
            f"{frames.shape[2]} pixels. Crop them alike, or give the frames' order with --set axes=ORDER."
        )
    return fitted[:]


def _fitted(fields: NDArray[Any], frames: Arranged) -> Frames | None:
    """Flats or darks as (any, rows, columns), if they are stored as the frames are or in that order."""
    (_, rows, width), (_, y, x) = frames.shape, frames.axes
    if fields.ndim == len(frames.stored.shape) and (alike := replace(frames, stored=fields)).shape[1:] == (rows, width):
        return alike
    fields = fields.T if fields.ndim == 2 and y is not None and x is not None and y > x else fields
    if fields.shape[-2:] == (rows, width) or (rows == 1 and fields.ndim <= 2 and fields.shape[-1:] == (width,)):
        return fields.reshape(-1, rows, width)
    return None

"""A result in the formats that other programs open: TIFF, MRC and CSV."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Frames
from tomokit.reconstruction import Reconstruction
from tomokit.storage.imod import write_imod_tables

MICROMETRES, ANGSTROMS = 1e6, 1e10


def write_exports(folder: Path, result: Reconstruction, aligned: Frames | None = None) -> None:
    """Write the image, any volume and `aligned` frames, and the tables of poses into `folder`."""
    stacks: dict[str, Frames] = {"image": result.image[None]}
    if result.volume is not None:
        stacks["volume"] = result.volume
    if result.images is not None:
        stacks["images"] = result.images
    for name, stack in stacks.items():
        _write_tiff(folder / f"{name}.tif", stack, result)
        _write_mrc(folder / f"{name}.mrc", stack, result, name == "volume")
    _write_angles(folder / "angles.csv", result)
    if result.volume is not None:
        write_imod_tables(folder / "aligned", result)
    if aligned is not None:
        _write_mrc(folder / "aligned.mrc", aligned, replace(result, pixel_size=result.slice_spacing or 1.0), False)


def _slices(stack: Frames) -> Iterator[NDArray[np.float32]]:
    return (np.asarray(stack[index], "<f4") for index in range(stack.shape[0]))


def _write_tiff(path: Path, stack: Frames, result: Reconstruction) -> None:
    """In ImageJ's dialect, which holds the pixel size in all three directions."""
    import warnings

    import tifffile

    unit, factor = ("um", MICROMETRES) if result.pixel_unit == "m" else ("pixel", 1.0)
    metadata: dict[str, Any] = {"unit": unit, "axes": "YX"}
    shape = stack.shape[1:]
    if stack.shape[0] > 1:
        shape = stack.shape
        metadata |= {"axes": "ZYX", "spacing": factor * (result.slice_spacing or result.pixel_size)}
    density = 1 / (factor * result.pixel_size)
    with warnings.catch_warnings():
        # Past 4 GB the dialect keeps one header for all slices. ImageJ and tifffile read that; it is no fault.
        warnings.filterwarnings("ignore", message=".*truncating ImageJ file")
        tifffile.imwrite(
            path,
            _slices(stack),
            shape=shape,
            dtype="<f4",
            imagej=True,
            resolution=(density, density),
            metadata=metadata,
        )


def _write_mrc(path: Path, stack: Frames, result: Reconstruction, is_volume: bool = True) -> None:
    """mrcfile makes the header. The slices are streamed, since its memory map dies on a full disk."""
    import mrcfile

    factor = ANGSTROMS if result.pixel_unit == "m" else 1.0
    with mrcfile.new(path, np.zeros((1, 1, 1), "<f4")) as file:
        header = file.header.copy()
    low, high, total, squares = np.inf, -np.inf, 0.0, 0.0
    with path.open("wb") as stream:
        stream.seek(header.nbytes)
        for values in _slices(stack):
            stream.write(values.tobytes())
            low, high = min(low, values.min()), max(high, values.max())
            total += values.sum(dtype=np.float64)
            squares += np.square(values, dtype=np.float64).sum()
        depth, rows, columns = stack.shape
        mean, pixel = total / (depth * rows * columns), factor * result.pixel_size
        header.nx, header.ny, header.nz = header.mx, header.my, header.mz = columns, rows, depth
        header.cella = (columns * pixel, rows * pixel, depth * factor * (result.slice_spacing or result.pixel_size))
        header.dmin, header.dmax, header.dmean = low, high, mean
        header.rms = np.sqrt(max(0.0, squares / (depth * rows * columns) - mean**2))
        header.ispg = int(depth > 1 and is_volume)
        stream.seek(0)
        stream.write(header.tobytes())


def _write_angles(path: Path, result: Reconstruction) -> None:
    columns = {
        "projection": np.arange(len(result.angles)),
        "angle_degrees": np.degrees(result.angles),
        "uncertainty_degrees": np.degrees(result.angle_uncertainty),
        "residual": result.residuals,
    }
    if result.shifts is not None:
        columns["shift_pixels"] = result.shifts
    for name, values in (("slant_degrees", result.slants), ("nod_degrees", result.nods)):
        if values is not None:
            columns[name] = np.degrees(values)
    if result.heights is not None:
        columns["height_pixels"] = result.heights
    if result.magnifications is not None:
        columns["magnification"] = result.magnifications
    if result.classes is not None:
        columns["class"] = result.classes
    formats = ["%d" if values.dtype.kind == "i" else "%.5f" for values in columns.values()]
    table, line = np.column_stack(list(columns.values())), ",".join(formats) + "\n"
    with path.open("w") as file:
        file.write(",".join(columns) + "\n")
        for rows in np.array_split(table, 1 + len(table) // 50_000):
            file.write(line * len(rows) % tuple(rows.ravel().tolist()))

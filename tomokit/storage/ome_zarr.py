"""A volume as OME-Zarr 0.4, with levels of resolution, for viewers that load only what they show."""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit import __version__
from tomokit.errors import InputError
from tomokit.interfaces import Frames
from tomokit.reconstruction import Reconstruction

OME_ZARR = "volume.ome.zarr"

SLAB, TILE = 16, 256
"""A chunk's depth and side. One slab of chunks is in memory at a time."""

COARSEST = 64
"""Levels are halved until no side is longer than this."""


def check_zarr() -> None:
    if not find_spec("zarr"):
        raise InputError("OME-Zarr needs the library zarr. In tomokit's folder, run: pip install '.[zarr]'")


def write_ome_zarr(path: Path, result: Reconstruction) -> None:
    """The volume, or the image as its one slice. Each level is the mean of blocks of the one before."""
    import zarr

    source: Frames = result.image[None] if result.volume is None else result.volume
    unit, factor = ({"unit": "micrometer"}, 1e6) if result.pixel_unit == "m" else ({}, 1.0)
    finest = factor * np.array([result.slice_spacing or result.pixel_size, result.pixel_size, result.pixel_size])
    group, datasets = zarr.open_group(path, mode="w", zarr_format=2), list[Any]()
    steps, voxel = np.ones(3, int), finest
    while True:
        shape, name = tuple((source.shape // steps).tolist()), str(len(datasets))
        level = zarr.open_array(
            path / name,
            mode="w",
            zarr_format=2,
            shape=shape,
            chunks=tuple(map(min, shape, (SLAB, TILE, TILE))),
            dtype="<f4",
            fill_value=0,
            dimension_separator="/",
        )
        for first in range(0, shape[0], SLAB):
            last = min(first + SLAB, shape[0])
            level[first:last] = _binned(source[first * steps[0] : last * steps[0]], steps)
        # A block's centre lies between those of its voxels.
        placing = {"scale": voxel, "translation": (voxel - finest) / 2}
        transforms = [{"type": kind, kind: values.tolist()} for kind, values in placing.items()]
        datasets.append({"path": name, "coordinateTransformations": transforms})
        if max(shape) <= COARSEST:
            break
        source, steps = level, np.minimum(shape, 2)  # type: ignore[assignment]
        voxel = voxel * steps
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    group.attrs["tomokit_version"] = __version__
    group.attrs["multiscales"] = [
        {"version": "0.4", "name": "volume", "type": "mean", "axes": axes, "datasets": datasets}
    ]


def _binned(values: NDArray[Any], steps: NDArray[np.intp]) -> NDArray[Any]:
    """What fills no block is dropped."""
    if math.prod(steps) == 1:
        return values
    lengths = values.shape // steps
    whole = values[tuple(map(slice, lengths * steps))]
    return whole.reshape(np.column_stack([lengths, steps]).ravel()).mean((1, 3, 5))

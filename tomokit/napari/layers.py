"""From a result to napari's layers, and from a layer to a scan."""

import math
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
from napari.layers import Image

from tomokit.errors import InputError
from tomokit.interfaces import Frames, Scan
from tomokit.napari.reader import LayerData
from tomokit.report.facts import object_facts, object_names
from tomokit.report.pictures import Window, montage, picture_exhibits
from tomokit.report.scale import Scale
from tomokit.result import Result
from tomokit.storage.ome_zarr import check_zarr

RESULT_KEY = "tomokit"
"""Under which a layer's metadata holds the result that it shows."""

LARGEST_LOADED = 2**28
"""Voxels. A larger volume is read from the disk slice by slice."""


def result_layers(result: Result, name: str) -> list[LayerData]:
    """The volume, the image or each object's image, above any exhibits. Only the topmost is visible."""
    scale = Scale.of(result)
    unit = scale.unit.replace("Å", "angstrom")
    # Without a physical unit, a result lies on the grid of the detector's pixels, as its input does.
    stretch = 1.0 if scale.is_physical else result.pixel_size
    pixel, spacing = stretch * scale.pixel, stretch * scale.spacing

    def layer(data: Any, title: str, steps: tuple[float, ...], window: Window) -> LayerData:
        settings = {"name": title, "scale": steps, "units": (unit,) * len(steps), "visible": False}
        settings |= {"contrast_limits": (window.low, window.high), "rgb": False, "metadata": {RESULT_KEY: result}}
        return data, settings, "image"

    special = (f"{fact.lower()} {value}" for fact, value in object_facts(result).items() if fact != "Objects")
    summary = f"{name}: {', '.join([result.verdict, *special])}"
    if result.volume is not None:
        volume = _array(result.volume)
        strides = (math.ceil(length / most) for length, most in zip(volume.shape, (32, 256, 256), strict=True))
        sample = np.asarray(volume[tuple(slice(None, None, stride) for stride in strides)])
        layers = [layer(volume, summary, (spacing, pixel, pixel), Window.of(sample))]
    elif result.images is None:
        layers = [layer(result.image, summary, (pixel, pixel), Window.of(result.image))]
    else:
        layers = []
    if result.images is not None:
        for image, label in zip(result.images, object_names(result), strict=True):
            layers.append(layer(image, f"{label}, {summary}", (pixel, pixel), Window.of(result.images)))
    for exhibit in picture_exhibits(result):
        sheet, window = montage(exhibit)[0], Window.of(exhibit.values)
        # An exhibit has no pixel size. Fitted to the image, it leaves the view where it is.
        step = pixel * len(result.image) / max(sheet.shape)
        layers.append(
            layer(np.nan_to_num(sheet, nan=window.low), f"{exhibit.title} (not to scale)", (step,) * 2, window)
        )
    layers[0][1]["visible"] = True
    return layers[::-1]


def zarr_layer(path: Path) -> LayerData:
    """A run's OME-Zarr, of which napari reads only the level and the part that it shows."""
    check_zarr()
    import zarr

    group: Any = zarr.open_group(path, mode="r")
    (image,) = group.attrs["multiscales"]
    levels = [dask.array.from_zarr(group[level["path"]]) for level in image["datasets"]]
    window = Window.of(np.asarray(levels[-1]))
    settings = {
        "name": f"{path.parent.name}: {path.name}",
        "scale": image["datasets"][0]["coordinateTransformations"][0]["scale"],
        "units": [axis.get("unit", "pixel") for axis in image["axes"]],
        "contrast_limits": (window.low, window.high),
    }
    return levels if len(levels) > 1 else levels[0], settings | {"multiscale": len(levels) > 1, "rgb": False}, "image"


def layer_scan(layer: Image) -> Scan:
    """The layer's values at full resolution, with its pixel size if it has a unit of length."""
    if layer.rgb or layer.ndim > 3:
        raise InputError(
            f"The layer {layer.name!r} is in colour or has more than three axes. "
            "Choose a grey sinogram (projections, columns) or stack (projections, rows, columns)."
        )
    pixel = abs(layer.scale[-1]) * layer.units[-1]
    frames = np.asarray(layer.data[0] if layer.multiscale else layer.data)
    # Some versions of pint count a pixel among the printer's lengths.
    is_length = pixel.is_compatible_with("m") and "pixel" not in str(pixel.units)
    return Scan(frames=frames, pixel_size=float(pixel.m_as("m")) if is_length else None)


def _array(volume: Frames) -> Any:
    if isinstance(volume, np.ndarray) or math.prod(volume.shape) <= LARGEST_LOADED:
        return volume[:]
    read = dask.delayed(volume.__getitem__)
    return dask.array.stack([dask.array.from_delayed(read(k), volume.shape[1:], "f4") for k in range(volume.shape[0])])

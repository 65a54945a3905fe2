"""Zarr, a folder of chunks, and OME-Zarr's levels of resolution."""

import math
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tomokit import InputError
from tomokit_formats.containers import Container, Member
from tomokit_formats.units import in_metres


class Zarr(Container):
    """Zarr 2 or 3: its one fitting array or OME-Zarr's finest level, or the one named as in scan.zarr:/path."""

    name = "zarr"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))

    def members(self, path: Path, wanted: str | None) -> dict[str, Member]:
        if not find_spec("zarr"):
            raise InputError(f"{path} needs the library zarr. In tomokit's folder, run: pip install '.[zarr]'")
        import zarr

        root = zarr.open(path.absolute(), mode="r")
        found = {"": root}
        if isinstance(root, zarr.Group):
            found |= {f"/{name}": item for name, item in sorted(root.members(max_depth=None))}
        pixels: dict[str, float | None] = {}
        for name, item in list(found.items()):
            levels = _levels(name, item.attrs)
            pixels |= levels
            if not wanted:  # Coarser levels and segmentations are not the scan.
                spare = [
                    *list(levels)[1:],
                    *(other for other in found if levels and other.startswith(f"{name}/labels/")),
                ]
                found = {other: kept for other, kept in found.items() if other not in spare}
        arrays = {name: item for name, item in found.items() if isinstance(item, zarr.Array)}
        return {
            name or "/": _member(path, item, pixels.get(name))
            for name, item in arrays.items()
            if item.dtype.kind in "buifc"
        }


def _levels(group: str, attributes: Any) -> dict[str, float | None]:
    """The pixel size of each array of an OME-Zarr image, from the finest on. Version 0.5 nests its keys under `ome`."""
    image: Any = next(iter(attributes.get("ome", attributes).get("multiscales", ())), {})
    last = (image.get("axes") or [None])[-1]
    unit = last.get("unit", "") if isinstance(last, dict) else ""

    def pixel(level: Any) -> float | None:
        steps = (step for owner in (level, image) for step in owner.get("coordinateTransformations", ()))
        scales = [step["scale"][-1] for step in steps if "scale" in step]
        return in_metres(math.prod(scales), unit) if scales else None

    return {f"{group}/{level['path']}": pixel(level) for level in image.get("datasets", ())}


def _member(path: Path, array: Any, pixel_size: float | None) -> Member:
    def load() -> Any:
        if "pickle" in str({**array.metadata.to_dict(), "attributes": None}).lower():
            raise InputError(f"{path} holds pickled Python objects, which are never loaded. Save plain numbers.")
        return array

    # Zarr 3 and xarray each have their own place for the names of the axes.
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", "")
    attributes = {"axes": names, **array.attrs}
    return Member(array.shape, load, lambda key: str(attributes.get(key, "")), pixel_size)

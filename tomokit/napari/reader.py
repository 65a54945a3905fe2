"""Opening a run's folder, its result.h5 or its OME-Zarr."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """The reader, if `path` holds a result. napari asks this of every folder, so it does not wait for torch."""
    return _read if all(_is_result(each) for each in _paths(path)) else None


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]


def _is_result(path: Path) -> bool:
    try:
        if _is_zarr(path):
            return b'"tomokit_version"' in (path / ".zattrs").read_bytes()
        with h5py.File(path / "result.h5" if path.is_dir() else path, "r", locking=False) as file:
            return "tomokit_version" in file.attrs and "verdict" in file.attrs
    except OSError:
        return False


def _is_zarr(path: Path) -> bool:
    return (path / ".zattrs").is_file()


def _read(path: str | list[str]) -> list[LayerData]:
    from tomokit.napari.layers import result_layers, zarr_layer
    from tomokit.result import load_result
    from tomokit.storage.result_file import RESULT

    layers = []
    for each in (each.absolute() for each in _paths(path)):
        name = each.parent.name if each.name == RESULT else each.name
        layers += [zarr_layer(each)] if _is_zarr(each) else result_layers(load_result(each), name)
    return layers

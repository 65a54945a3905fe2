"""Zarr, a folder of chunks."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from tomokit import InputError
from tomokit_formats.containers import Container, Member


class Zarr(Container):
    """Zarr 2 or 3: its one fitting array, or the one named as in scan.zarr:/path."""

    name = "zarr"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))

    def members(self, path: Path, wanted: str | None) -> dict[str, Member]:
        if not find_spec("zarr"):
            raise InputError(f"{path} needs the library zarr. In tomokit's folder, run: pip install '.[zarr]'")
        import zarr

        root = zarr.open(path.absolute(), mode="r")
        found = dict(root.members(max_depth=None)) if isinstance(root, zarr.Group) else {"": root}
        arrays = {name: item for name, item in sorted(found.items()) if isinstance(item, zarr.Array)}
        return {f"/{name}": _member(path, item) for name, item in arrays.items() if item.dtype.kind in "buifc"}


def _member(path: Path, array: Any) -> Member:
    def load() -> Any:
        if "pickle" in str({**array.metadata.to_dict(), "attributes": None}).lower():
            raise InputError(f"{path} holds pickled Python objects, which are never loaded. Save plain numbers.")
        return array

    # Zarr 3 and xarray each have their own place for the names of the axes.
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", "")
    attributes = {"axes": names, **array.attrs}
    return Member(array.shape, load, lambda key: str(attributes.get(key, "")))

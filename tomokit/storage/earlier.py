"""What `--init` points at: a result, a picture or a map."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Frames
from tomokit.reading import as_array, read_picture
from tomokit.reading.faults import blamed_on, check_readable
from tomokit.reconstruction import Reconstruction
from tomokit.storage.hdf5 import FORMAT_VERSION, check_version, opened
from tomokit.storage.result_file import result_path, stored_instrument, stored_volume

FIELDS = ("image", "angles", "pmf", "shifts")
POSES = ("slants", "heights", "nods", "magnifications")


@dataclass(frozen=True)
class Earlier:
    """The part of a Result that a solver can start from. The image spans the run's field."""

    image: NDArray[np.floating]
    angles: NDArray[np.float64] | None = None
    pmf: NDArray[np.float64] | None = None
    shifts: NDArray[np.float64] | None = None
    instrument: dict[str, Any] | None = None
    symmetry: int = 1
    slants: NDArray[np.float64] | None = None
    heights: NDArray[np.float64] | None = None
    nods: NDArray[np.float64] | None = None
    magnifications: NDArray[np.float64] | None = None
    handedness: str = "unknown"
    solver: str = ""

    volume: Frames | None = None
    is_map: bool = False
    """Whether `volume` is all that was given."""


def load_earlier(source: Any) -> Earlier:
    """From a Result, a run's folder, an HDF5 file with at least `image`, a picture file, an MRC map or an array."""
    if isinstance(source, Reconstruction | Earlier):
        names = (*FIELDS, *POSES, "instrument", "symmetry", "handedness", "solver", "volume")
        return Earlier(**{name: getattr(source, name) for name in names})
    if not isinstance(source, str | Path):
        values = as_array(source, "`init`")
        earlier = _of_map(values, "`init`") if values.ndim == 3 else Earlier(values)
    elif (path := result_path(source)).suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path):
        with opened(path, "result") as file:
            check_version(file.attrs.get("format_version", FORMAT_VERSION), path)
            if "image" not in file:
                raise InputError(f"{path} holds no image. Give a run's folder or its result.h5.")
            arrays = {name: file[name][()] for name in (*FIELDS, *POSES) if name in file}
            arrays["handedness"] = str(file.attrs.get("handedness", "unknown"))
            arrays |= {"solver": str(file.attrs.get("solver", "")), "volume": stored_volume(file, path)}
            earlier = Earlier(**arrays, instrument=stored_instrument(file), symmetry=int(file.attrs.get("symmetry", 1)))
    elif path.suffix.lower() in (".mrc", ".map"):
        import mrcfile

        check_readable(path)
        with blamed_on(path):
            earlier = _of_map(mrcfile.read(path), str(path))
    else:
        earlier = Earlier(read_picture(path))
    image = earlier.image
    if image.ndim != 2 or len(set(image.shape)) != 1 or image.dtype.kind not in "buif" or not np.isfinite(image).all():
        raise InputError(f"--init needs a square image of finite numbers. This one is {image.shape}, {image.dtype}.")
    return earlier


def _of_map(values: NDArray[Any], origin: str) -> Earlier:
    if values.ndim != 3 or len(set(values.shape)) != 1 or values.dtype.kind not in "uif":
        raise InputError(
            f"--init needs a square image or a cubic map. {origin} is {values.shape}, {values.dtype}. "
            "Give a map a box as wide as the frames."
        )
    if not np.isfinite(values).all() or values.min() == values.max():
        raise InputError(f"The map {origin} is blank or holds NaN. Give --init a map of the object, or leave it out.")
    return Earlier(values[len(values) // 2], volume=values, is_map=True)

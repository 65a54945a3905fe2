"""What `--init` points at: a result or a picture."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.reading import as_array, read_picture
from tomokit.reconstruction import Reconstruction
from tomokit.storage.hdf5 import FORMAT_VERSION, check_version, opened
from tomokit.storage.result_file import result_path, stored_instrument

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


def load_earlier(source: Any) -> Earlier:
    """From a Result, a run's folder, an HDF5 file with at least `image`, a picture file or an array."""
    if isinstance(source, Reconstruction | Earlier):
        return Earlier(
            **{name: getattr(source, name) for name in (*FIELDS, *POSES, "instrument", "symmetry", "handedness")}
        )
    if not isinstance(source, str | Path):
        earlier = Earlier(as_array(source, "`init`"))
    elif (path := result_path(source)).suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path):
        with opened(path, "result") as file:
            check_version(file.attrs.get("format_version", FORMAT_VERSION), path)
            if "image" not in file:
                raise InputError(f"{path} holds no image. Give a run's folder or its result.h5.")
            arrays = {name: file[name][()] for name in (*FIELDS, *POSES) if name in file}
            arrays["handedness"] = str(file.attrs.get("handedness", "unknown"))
            earlier = Earlier(**arrays, instrument=stored_instrument(file), symmetry=int(file.attrs.get("symmetry", 1)))
    else:
        earlier = Earlier(read_picture(path))
    image = earlier.image
    if image.ndim != 2 or len(set(image.shape)) != 1 or image.dtype.kind not in "buif" or not np.isfinite(image).all():
        raise InputError(f"--init needs a square image of finite numbers. This one is {image.shape}, {image.dtype}.")
    return earlier

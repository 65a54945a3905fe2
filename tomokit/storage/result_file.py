"""result.h5: a Result, whole."""

import json
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tomokit import __version__
from tomokit.errors import InputError
from tomokit.interfaces import Exhibit, Finding
from tomokit.reconstruction import Reconstruction
from tomokit.storage.hdf5 import FORMAT_VERSION, check_version, copy_frames, created, open_unlocked, opened

RESULT = "result.h5"

ARRAYS = ("image", "angles", "pmf", "angle_uncertainty", "residuals", "frc_frequencies", "frc")
POSES = ("shifts", "slants", "heights", "nods", "magnifications")
CLASSES = ("images", "classes", "pmfs")
TEXTS = ("verdict", "solver", "pixel_unit")
NUMBERS = ("sigma", "pixel_size", "resolution")


@dataclass(frozen=True)
class StoredVolume:
    """A result's volume, read from the file as it is sliced. `volume[:]` loads it all."""

    path: Path
    shape: tuple[int, ...]

    identity: str | None = None
    """What the volume was marked with when it was first stored, which tells it from a later run's."""

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        if self.path.exists():
            with open_unlocked(self.path) as file:
                if "volume" in file and file["volume"].attrs.get("identity") == self.identity:
                    return file["volume"][index]
        raise InputError(
            f"{self.path} was replaced or removed after this result was loaded, and its volume with it. "
            "To keep a volume, take `result.volume[:]` first, or give each run a folder of its own."
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype)


def result_path(path: str | Path) -> Path:
    """The result file that a run's folder, or the file's own path, stands for."""
    return Path(path) / RESULT if Path(path).is_dir() else Path(path)


def save_result(path: str | Path, result: Reconstruction) -> None:
    """Write `result` to the HDF5 file `path`, replacing any that is there."""
    with created(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, tomokit_version=__version__)
        file.attrs.update({name: getattr(result, name) for name in (*TEXTS, *NUMBERS)})
        for name in (*ARRAYS, "pmf_angles"):
            file[name] = getattr(result, name)
        for name in (*POSES, *CLASSES):
            if getattr(result, name) is not None:
                file[name] = getattr(result, name)
        if result.axis_slant is not None:
            file.attrs["axis_slant"] = result.axis_slant
        if result.volume is not None:
            file["rotations"] = result.geometry.rotations.numpy()  # For other programs: the poses above determine it.
            identity = result.volume.identity if isinstance(result.volume, StoredVolume) else uuid.uuid4().hex
            copy_frames(file, "volume", result.volume).attrs.update({"identity": identity} if identity else {})
        if result.slice_spacing is not None:
            file.attrs["slice_spacing"] = result.slice_spacing
        file["findings"] = json.dumps([asdict(finding) for finding in result.findings])
        file["left_out"] = json.dumps({int(index): reason for index, reason in result.left_out.items()})
        file.attrs["fan_angle"] = result.fan_angle
        file.attrs["frc_threshold"] = result.frc_threshold
        file.attrs["handedness"] = result.handedness
        file.attrs["symmetry"] = result.symmetry
        if result.crossover is not None:
            file.attrs["crossover"] = result.crossover
        for number, exhibit in enumerate(result.exhibits):
            words = {"title": exhibit.title, "caption": exhibit.caption, "labels": exhibit.labels}
            file[f"exhibits/{number}/values"], file[f"exhibits/{number}/words"] = exhibit.values, json.dumps(words)
        file.update({f"details/{name}": values for name, values in result.details.items()})
        file["instrument"] = json.dumps(result.instrument)
        file["notes"] = json.dumps(result.notes)
        file["history"] = json.dumps(result.history)


def stored_instrument(file: h5py.File) -> dict[str, Any] | None:
    return json.loads(file["instrument"][()]) if isinstance(file.get("instrument"), h5py.Dataset) else None


def stored_volume(file: h5py.File, path: Path) -> StoredVolume | None:
    volume = file.get("volume")
    return None if volume is None else StoredVolume(path.absolute(), volume.shape, volume.attrs.get("identity"))


def _exhibit(group: h5py.Group) -> Exhibit:
    words = json.loads(group["words"][()])
    return Exhibit(words["title"], words["caption"], group["values"][()], tuple(words["labels"]))


def read_result(path: str | Path) -> Reconstruction:
    """The result in a run's folder or an HDF5 file. A volume stays on disk until it is sliced."""
    path = result_path(path)
    with opened(path, "result") as file:
        check_version(file.attrs["format_version"], path)
        values: dict[str, Any] = {name: file[name][()] for name in ARRAYS}
        values |= {name: file[name][()] for name in (*POSES, *CLASSES) if name in file}
        values |= {name: str(file.attrs[name]) for name in TEXTS}
        values |= {name: float(file.attrs[name]) for name in NUMBERS}
        return Reconstruction(
            **values,
            volume=stored_volume(file, path),
            slice_spacing=float(file.attrs["slice_spacing"]) if "slice_spacing" in file.attrs else None,
            fan_angle=float(file.attrs.get("fan_angle", 0)),
            frc_threshold=float(file.attrs.get("frc_threshold", Reconstruction.frc_threshold)),
            handedness="known" if file.attrs.get("handedness") == "known" else "unknown",
            symmetry=int(file.attrs.get("symmetry", 1)),
            crossover=float(file.attrs["crossover"]) if "crossover" in file.attrs else None,
            exhibits=tuple(_exhibit(file[f"exhibits/{number}"]) for number in range(len(file.get("exhibits", ())))),
            details={name: stored[()] for name, stored in file.get("details", {}).items()},
            instrument=stored_instrument(file),
            findings=tuple(Finding(**finding) for finding in json.loads(file["findings"][()])),
            left_out={int(index): reason for index, reason in json.loads(file["left_out"][()]).items()},
            notes=tuple(json.loads(file["notes"][()])),
            history=tuple(tuple(entry) for entry in json.loads(file["history"][()])),
        )

"""Our dataset: a Data Exchange file, with the noise level and a simulation's truth in the group /tomokit."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.storage.hdf5 import FORMAT_VERSION, check_version, copy_frames, created, opened
from tomokit.storage.places import check_folder
from tomokit.truth import Truth

TRUTH_FIELDS = tuple(Truth.__annotations__)
RECORDED = ("sigma", "pixel_size", "source_distance")
SUFFIXES = (".h5", ".hdf5", ".hdf")


def check_destination(output: Path, inputs: Iterable[str | Path], force: bool) -> None:
    """Refuse a path for a new dataset that cannot be written, would mislead, or would destroy something."""
    if output.is_dir():
        raise InputError(f"{output} is a folder. Give -o the name of a file, such as scan.h5.")
    check_folder(output.parent)
    if output.exists() and any(Path(path).exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is the input. Choose another -o.")
    if output.suffix.lower() not in SUFFIXES:
        raise InputError(f"A dataset is an HDF5 file. Give -o a name such as {output.stem}.h5.")
    if output.exists() and not force:
        raise InputError(f"{output} exists. Choose another -o, or replace it with --force.")


def write_dataset(path: str | Path, scan: Scan, truth: Truth | None = None) -> None:
    """Store `scan`, and the truth behind it if it is simulated. An existing file is replaced."""
    with created(path) as file:
        file["implements"] = "exchange"
        exchange = file.create_group("exchange")
        copy_frames(exchange, "data", scan.frames).attrs["axes"] = "theta:y:x"
        for name, frames in (("data_white", scan.flats), ("data_dark", scan.darks)):
            if frames is not None:
                exchange[name] = frames
        if scan.angles is not None:
            exchange["theta"] = np.degrees(np.asarray(scan.angles, np.float64))
            exchange["theta"].attrs["units"] = "degrees"

        ours = file.create_group("tomokit")
        attributes = {"format_version": FORMAT_VERSION} | {name: getattr(scan, name) for name in RECORDED}
        # Not under the fields' names: release 0.2.0 wrote `axis_slant` in the maker's sign.
        attributes |= {"slant": scan.axis_slant, "nod": scan.axis_nod}
        ours.update({name: values for name in ("shifts", "ctf") if (values := getattr(scan, name)) is not None})
        ours.attrs.update({name: value for name, value in attributes.items() if value is not None})
        for name in TRUTH_FIELDS:
            if (values := getattr(truth, name, None)) is not None:
                ours[f"truth/{name}"] = values


def read_truth(path: str | Path) -> Truth:
    """The truth stored in a simulated dataset."""
    with opened(Path(path), "dataset") as file:
        if "tomokit/truth" not in file:
            raise InputError(f"{path} holds no truth. Only a dataset made by `tomokit simulate` does.")
        check_version(file["tomokit"].attrs["format_version"], path)
        truth = file["tomokit/truth"]
        return Truth(**{name: truth[name][()] for name in TRUTH_FIELDS if name in truth})

"""Run every built-in part once, from an installed tomokit. `.ci/wheel` calls it outside the checkout."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import mrcfile
import numpy as np
import scipy.io
import tifffile

import tomokit

BRIEF = {"gan": {"steps": 20, "starts": 1}, "em": {"iterations": 3, "starts": 1}}


def runs(registry: tomokit.Registry, truth: tomokit.Truth) -> Iterator[tuple[type[Any], dict[str, Any]]]:
    """Each part but the readers, with arguments of `reconstruct` that use it."""
    for name, solver in registry.all(tomokit.Solver).items():
        yield solver, {"solver": name, "options": BRIEF.get(name)}
    bases = registry.all(tomokit.Representation)
    for name, basis in bases.items():
        yield basis, {"solver": "tv", "representation": name}
    for name, projector in registry.all(tomokit.Projector).items():
        served = next(basis for basis in bases.values() if projector.serves(basis))
        yield projector, {"solver": "tv", "representation": served, "projector": name}
    for name, model in registry.all(tomokit.AngleModel).items():
        pmf = truth.pmf if name == "fixed" else None
        yield model, {"solver": "em", "options": BRIEF["em"], "angle_model": name, "pmf": pmf}
    for name, beam in registry.all(tomokit.Beam).items():
        yield (
            beam,
            {"solver": "tv", "beam": name, "options": {"beam.fan_degrees": 2} if name in ("fan", "cone") else None},
        )
    for name, noise in registry.all(tomokit.NoiseModel).items():
        yield noise, {"solver": "tv", "noise": name}


def saved_copies(sinogram: np.ndarray) -> dict[str, str]:
    """Each reader's name, and a file of `sinogram` for it."""
    np.save("scan.npy", sinogram)
    np.savez("scan.npz", sinogram)
    np.savetxt("scan.csv", sinogram, delimiter=",")
    tifffile.imwrite("scan.tif", sinogram)
    mrcfile.write("scan.mrc", sinogram, overwrite=True)
    scipy.io.savemat("scan.mat", {"sinogram": sinogram})
    members = {"plain.h5": "sinogram", "exchange.h5": "exchange/data", "scan.nxs": "entry/instrument/detector/data"}
    for path, member in members.items():
        with h5py.File(path, "w") as file:
            file[member] = sinogram[:, None]
    with h5py.File("scan.nxs", "r+") as file:
        file["entry/definition"] = "NXtomo"
        file["entry/instrument/detector/image_key"] = np.zeros(len(sinogram), int)
    by_suffix = {
        "npy": "npy",
        "npz": "npz",
        "text": "csv",
        "tiff": "tif",
        "mrc": "mrc",
        "matlab": "mat",
        "nxtomo": "nxs",
    }
    return {name: f"scan.{suffix}" for name, suffix in by_suffix.items()} | {
        "hdf5": "plain.h5",
        "exchange": "exchange.h5",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without", nargs="*", default=[], help="the parts that must say that they cannot run")
    expected_absent = parser.parse_args().without
    assert Path(tomokit.__file__).is_relative_to(sys.prefix), f"{tomokit.__file__} is not the installed copy"
    registry, absent = tomokit.Registry.installed(), []
    assert not registry.faults, registry.faults

    scan, truth = tomokit.simulate("demo", size=24, count=200, snr=300)
    for part, arguments in runs(registry, truth):
        if part.unavailable():
            absent.append(part.name)
            continue
        image = tomokit.reconstruct(scan, **arguments, assess=False).image
        # However short the run, the image holds the mass that every projection shows.
        np.testing.assert_allclose(image.sum(), truth.image.sum(), rtol=0.25, err_msg=part.name)
        print("ran", part.name)
    assert absent == expected_absent, f"These parts cannot run: {absent}"

    files = saved_copies(scan.frames[:, 0])
    for name in files:
        frames = tomokit.read(files[name], tomokit.configure({"read.format": name}).read).frames
        np.testing.assert_allclose(frames[:], scan.frames[:], rtol=1e-6, err_msg=name)
        print("read", name)


if __name__ == "__main__":
    main()

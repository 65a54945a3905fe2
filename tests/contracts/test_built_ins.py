"""Every installed part keeps its contract, on the CPU and on a GPU where there is one."""

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from tomokit import AngleModel, Projector, Reader, Registry, Representation, Solver, VolumeProjector, testing

REGISTRY = Registry.installed()
PAIRS = [
    (projector, basis)
    for projector, part in REGISTRY.all(Projector).items()
    for basis, representation in REGISTRY.all(Representation).items()
    if part.serves(representation)
]


@pytest.mark.parametrize("name", REGISTRY.all(Representation))
def test_representation(name, device):
    testing.check_representation(REGISTRY.get(Representation, name), device=device)


@pytest.mark.parametrize(("name", "representation"), PAIRS)
def test_projector(name, representation, device):
    projector = REGISTRY.all(Projector)[name]
    if reason := projector.unavailable():
        pytest.skip(reason)
    # ASTRA's CUDA back-projector is not the exact adjoint of its projector.
    tolerance = 0.15 if (name, device) == ("astra", "cuda") else 1e-4
    basis = REGISTRY.get(Representation, representation)
    testing.check_projector(projector, basis, device=device, adjoint_tolerance=tolerance)


@pytest.mark.parametrize("name", REGISTRY.all(VolumeProjector))
def test_volume_projector(name, device):
    testing.check_volume_projector(REGISTRY.get(VolumeProjector, name), device=device)


@pytest.mark.parametrize(
    ("name", "options"),
    [("uniform", {}), ("fixed", {"pmf": [1, 0, 3, 2]}), ("learned", {}), ("learned", {"harmonics": 0})],
)
def test_angle_model(name, options, device):
    testing.check_angle_model(REGISTRY.get(AngleModel, name), options=options, device=device)


@pytest.mark.parametrize("name", REGISTRY.all(Solver))
def test_solver(name, device, brief):
    testing.check_solver(REGISTRY.get(Solver, name), options=brief.get(name), device=device, registry=REGISTRY)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_nxtomo(path, frames):
    detector = {"data": frames, "image_key": np.zeros(len(frames), int)}
    arrays = {f"entry/instrument/detector/{key}": value for key, value in detector.items()}
    write_hdf5(path, arrays | {"entry/definition": "NXtomo"})


WRITERS = {
    "exchange": ("scan.h5", lambda path, frames: write_hdf5(path, {"exchange/data": frames})),
    "nxtomo": ("scan.nx", write_nxtomo),
    "hdf5": ("scan.h5", lambda path, frames: write_hdf5(path, {"sinogram": frames})),
    "tiff": ("scan.tif", tifffile.imwrite),
    "mrc": ("scan.mrc", mrcfile.write),
    "npy": ("scan.npy", np.save),
    "npz": ("scan.npz", np.savez),
    "matlab": ("scan.mat", lambda path, frames: scipy.io.savemat(path, {"sinogram": frames})),
    "text": ("scan.csv", lambda path, frames: np.savetxt(path, frames, delimiter=",")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_reader(name, tmp_path):
    frames = np.random.default_rng(0).random(
        (30, 16) if name in ("tiff", "matlab", "text") else (30, 2, 16), np.float32
    )
    file_name, write = WRITERS[name]
    write(tmp_path / file_name, frames)
    testing.check_reader(REGISTRY.get(Reader, name), tmp_path / file_name, frames)

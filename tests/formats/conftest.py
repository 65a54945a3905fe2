"""One writer for each format, made with that format's own library."""

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from click.testing import CliRunner
from PIL import Image

from tomokit import reading
from tomokit.cli import main
from tomokit.simulation import simulate


def through_stream(save):
    def write(path, values):
        with path.open("wb") as stream:
            save(stream, values)

    return write


def hdf5(name, **options):
    def write(path, values):
        with h5py.File(path, "w") as file:
            file.create_dataset(name, data=values, **options)

    return write


def nxtomo(path, values):
    with h5py.File(path, "w") as file:
        file["scan/definition"] = "NXtomo"
        file["scan/instrument/detector/data"] = values.reshape(len(values), -1, values.shape[-1])
        file["scan/instrument/detector/image_key"] = np.zeros(len(values), int)


def matlab73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["sino"] = values.T
        file["sino"].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def folder(path, values):
    path.mkdir()
    for number, frame in enumerate(values):
        tifffile.imwrite(path / f"view{number}.TIF", np.atleast_2d(frame))


def paged(path, values):
    with tifffile.TiffWriter(path) as file:
        for page in values if values.ndim == 3 else [values]:
            file.write(page)


def lzw(path, values):
    first, *rest = (Image.fromarray(page.astype("f4")) for page in (values if values.ndim == 3 else [values]))
    first.save(path, format="TIFF", compression="tiff_lzw", save_all=True, append_images=rest)


def tiff(**options):
    return lambda path, values: tifffile.imwrite(path, values, photometric="minisblack", **options)


WRITERS = {
    "plain.npy": through_stream(np.save),
    "fortran.npy": through_stream(lambda stream, values: np.save(stream, np.asfortranarray(values))),
    "plain.npz": through_stream(np.savez),
    "packed.npz": through_stream(np.savez_compressed),
    "exchange.h5": hdf5("exchange/data"),
    "any.hdf5": hdf5("some/where", compression="gzip"),
    "blosc.h5": hdf5("values", **hdf5plugin.Blosc()),
    "scan.nxs": nxtomo,
    "plain.tif": tiff(),
    "big.tiff": tiff(bigtiff=True, byteorder=">"),
    "zip.tif": tiff(compression="zlib"),
    "paged.tif": paged,
    "lzw.tif": lzw,
    "folder": folder,
    "plain.mrc": lambda path, values: mrcfile.write(path, np.ascontiguousarray(values)),
    "v5.mat": through_stream(lambda stream, values: scipy.io.savemat(stream, {"sino": values})),
    "v7.mat": through_stream(
        lambda stream, values: scipy.io.savemat(stream, {"a": {"b": values}}, do_compression=True)
    ),
    "v73.mat": matlab73,
    "plain.csv": lambda path, values: np.savetxt(path, values, delimiter=","),
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    """Writes an array in each format in turn, under an upper-case name."""

    def write(values):
        if values.ndim == 3 and request.param.endswith("csv"):
            values = values[:, 0]
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}-{request.param}".upper()
        WRITERS[request.param](path, values)
        return path, values

    return write


@pytest.fixture(scope="session")
def sinogram():
    return np.array(simulate("demo", size=24, count=40, seed=10).scan.frames[:, 0])


@pytest.fixture(scope="session")
def stack(sinogram):
    return np.stack([sinogram, 0.5 * sinogram[:, ::-1], 0.25 * sinogram], 1)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in the test's folder. A refusal must be one message, with nothing written."""
    monkeypatch.chdir(tmp_path)

    def invoke(*words, status=(0,)):
        before = set(tmp_path.rglob("*"))
        outcome = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert outcome.exit_code in status, outcome.output
        if outcome.exit_code:
            assert outcome.stderr.startswith("Error:") and outcome.stderr.count("\n") == 1
            assert set(tmp_path.rglob("*")) == before
        return outcome.output

    return invoke


@pytest.fixture(scope="session")
def read(registry):
    return lambda path, **options: reading.read(path, reading.ReadOptions(**options), registry)

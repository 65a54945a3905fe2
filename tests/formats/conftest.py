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


@pytest.fixture(scope="session")
def write_tilt_series():
    """An MRC file with tilts in a kind of extended header, an axis at -85.3° and pixels of 2.5 Å."""

    def write(path, frames, tilts, kind):
        if kind.startswith("FEI"):
            records = np.zeros(len(tilts), mrcfile.dtypes.get_ext_header_dtype(kind.encode(), "<"))
            records["Metadata size"], records["Alpha tilt"] = records.itemsize, tilts
            records["Tilt axis angle"], records["Pixel size X"] = -85.3, 2.5e-10
            counts = 0, 0
        elif kind == "old FEI":
            records, counts = np.zeros((64, 32), "<f4"), (0, 32)
            records[: len(tilts), 0], records[:, 10], records[:, 11] = tilts, -85.3, 2.5e-10
        else:  # The tilt, the stage's place and the magnification.
            records, counts = np.ones((len(tilts), 4), "<i2"), (8, 1 + 4 + 8)
            records[:, 0] = np.round(100 * tilts)
        with mrcfile.new(path, frames) as file:
            file.set_extended_header(records)
            file.header.exttyp = b"" if kind.startswith("old") else kind.encode()
            if "FEI" not in kind:
                file.voxel_size = 2.5
                file.add_label("    Tilt axis angle = -85.3, binning = 2")
        with path.open("r+b") as stream:
            stream.seek(128)
            stream.write(np.array(counts, "<i2").tobytes())
        return path

    return write


@pytest.fixture(scope="session")
def mdoc_text():
    def text(tilts):
        top = "PixelSpacing = 2.5\nImageFile = D:\\Größe\\a.mrc\n\n[T =   Tilt axis angle = -85.3, binning = 2]\n"
        sections = [f"\n[ZValue = {z}]\nTiltAngle = {tilt}\nStageZ = 1.5\n" for z, tilt in enumerate(tilts)]
        return top + "".join(sections[1::2] + sections[::2])

    return text


SETTINGS = {
    "nikon": "[XTekCT]\nName=part\nInputSeparator=_\nInputFolderName=\nSrcToObject=80.5\nSrcToDetector=322.0\n"
    "DetectorPixelSizeX=0.2\nWhiteLevel=60000.0\nProjections=40\nInitialAngle=10.0\nAngularStep=4.5\n"
    "ObjectRoll=0.25\n[Xrays]\nXraykV=100\n",
    "skyscan": "[System]\nCamera Pixel Size (um)=100.0\n[Acquisition]\nFilename Prefix=part_\nNumber Of Files=   40\n"
    "Object to Source (mm)=80.5\nCamera to Source (mm)=322.0\nImage Pixel Size (um)=   50.0\n"
    "Rotation Step (deg)=4.500\nScanning Start Angle=10.000\n[File name convention]\nFilename Prefix=part__rec\n",
}


@pytest.fixture(scope="session")
def write_laboratory_scan():
    """The frames, with the other pictures that scanners leave among them. Returns the file of settings."""

    def write(folder, frames, kind):
        for number, frame in enumerate(frames, kind == "nikon"):
            tifffile.imwrite(folder / f"part_{number:04}.tif", frame)
        for name in "part_arc", "part__rec0001":
            tifffile.imwrite(folder / f"{name}.tif", np.eye(9))
        path = folder / ("part.xtekct" if kind == "nikon" else "part_.log")
        for copy in (path,) if kind == "nikon" else (path, folder / "part__rec.log"):
            copy.write_text(SETTINGS[kind].replace("40\n", f"{len(frames)}\n"))
        return path

    return write

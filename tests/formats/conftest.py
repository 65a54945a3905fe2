"""One writer for each format, made with that format's own library."""

import struct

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
    """An MRC file with tilts in a kind of extended header, IMOD's axis at -85.3° and pixels of 2.5 Å."""

    def write(path, frames, tilts, kind):
        if kind.startswith("FEI"):
            records = np.zeros(len(tilts), mrcfile.dtypes.get_ext_header_dtype(kind.encode(), "<"))
            records["Metadata size"], records["Alpha tilt"] = records.itemsize, tilts
            records["Tilt axis angle"], records["Pixel size X"] = 85.3, 2.5e-10
            counts = 0, 0
        elif kind == "old FEI":
            records, counts = np.zeros((64, 32), "<f4"), (0, 32)
            records[: len(tilts), 0], records[:, 10], records[:, 11] = tilts, 85.3, 2.5e-10
        else:  # The tilt, the stage's place and the magnification.
            records, counts = np.ones((len(tilts), 4), "<i2"), (8, 1 + 4 + 8)
            records[:, 0] = np.round(100 * tilts)
        with mrcfile.new(path, frames) as file:
            file.set_extended_header(records)
            file.header.exttyp = b"" if kind.startswith("old") else kind.encode()
            if kind == "old FEI":
                file.header.label[0] = b"Fei Company (c) Copyright 2003"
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
    "waygate": "[General]\nVersion=2\n[Geometry]\nFDD=322.0\nFOD=80.5\nVoxelSizeX=0.05\nCalibValue=-0.5\n"
    "cx=13.5\ncy=0\n"
    "[CT]\nNumberImages=40\nRotationSector=180.0\n[CalibValue]\nNumberImages=18\n[Image]\nFreeRay=60000\n",
    "skyscan": "[System]\nCamera Pixel Size (um)=100.0\n[Acquisition]\nFilename Prefix=part_\nNumber Of Files=   40\n"
    "Object to Source (mm)=80.5\nCamera to Source (mm)=322.0\nImage Pixel Size (um)=   50.0\n"
    "Rotation Step (deg)=4.500\nScanning Start Angle=10.000\n[File name convention]\nFilename Prefix=part__rec\n",
}


@pytest.fixture(scope="session")
def write_laboratory_scan():
    """The frames, with the other pictures that scanners leave among them. Returns the file of settings."""

    def write(folder, frames, kind):
        for number, frame in enumerate(frames, kind != "skyscan"):
            tifffile.imwrite(folder / f"part_{number:04}.tif", frame)
        for name in "part_arc", "part__rec0001":
            tifffile.imwrite(folder / f"{name}.tif", np.eye(9))
        path = folder / {"nikon": "part.xtekct", "skyscan": "part_.log", "waygate": "part.pca"}[kind]
        for copy in (path,) if kind != "skyscan" else (path, folder / "part__rec.log"):
            copy.write_text(SETTINGS[kind].replace("40\n", f"{len(frames)}\n"))
        return path

    return write


def write_compound(path, streams):
    """A compound file of version 3, as [MS-CFB] lays it out. Streams under 4,096 bytes share the mini stream."""
    end, none = 0xFFFFFFFE, 0xFFFFFFFF
    body, table, small, small_table = bytearray(), [], bytearray(), []

    def store(content, into=body, chain=table, sector=512):
        first, count = len(chain), -(-len(content) // sector)
        into += content.ljust(count * sector, b"\0")
        chain += [*range(first + 1, first + count), end][:count]
        return first if count else end

    def words(numbers):
        return struct.pack(f"<{len(numbers)}I", *numbers).ljust(-(-len(numbers) // 128) * 512, b"\xff")

    entries = {"": {"kind": 5}}
    for name, content in streams.items():
        entries.setdefault(name.rpartition("/")[0], {"kind": 1})
        start = store(content) if len(content) >= 4096 else store(content, small, small_table, 64)
        entries[name] = {"kind": 2, "start": start, "size": len(content)}
    entries[""] |= {"start": store(bytes(small)), "size": len(small)}
    for number, (name, entry) in list(enumerate(entries.items()))[:0:-1]:
        parent = entries[name.rpartition("/")[0]]
        entry["right"], parent["child"] = parent.get("child", none), number
    directory = b""
    for name, entry in entries.items():
        label = f"{name.rpartition('/')[2] or 'Root Entry'}\0".encode("utf-16-le")
        links = none, entry.get("right", none), entry.get("child", none)
        place = entry.get("start", 0), entry.get("size", 0)
        directory += struct.pack("<64sHBB3I36xIQ", label, len(label), entry["kind"], 1, *links, *place)
    starts = store(directory), store(words(small_table))
    own = range(len(table), len(table) + len(table) // 127 + 1)
    header = bytes.fromhex("D0CF11E0A1B11AE1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<9I", 0, len(own), starts[0], 0, 4096, starts[1], -(-len(small_table) // 128), end, 0)
    path.write_bytes(header + words(own)[:436] + body + words(table + [0xFFFFFFFD] * len(own)))


@pytest.fixture(scope="session")
def write_zeiss():
    """With pixels of 50 µm, 80.5 mm from the source. `more` has further streams, or None for one to leave out."""

    def write(path, frames, degrees, **more):
        count, rows, columns = frames.shape
        numbers = {"NoOfImages": count, "ImageHeight": rows, "ImageWidth": columns}
        numbers["DataType"] = 5 if frames.dtype == "u2" else 10
        streams = {f"ImageInfo/{name}": np.uint32(number) for name, number in numbers.items()}
        streams |= {"ImageInfo/PixelSize": np.float32(50), "ImageInfo/Angles": np.float32(degrees)}
        streams["ImageInfo/StoRADistance"] = np.full(count, -80.5, "f4")
        streams |= {f"ImageData{-(-number // 100)}/Image{number}": frame for number, frame in enumerate(frames, 1)}
        streams |= {name.replace("__", "/").replace("_", "-"): values for name, values in more.items()}
        write_compound(path, {name: values.tobytes() for name, values in streams.items() if values is not None})
        return path

    return write

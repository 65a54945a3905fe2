"""The geometry that microscopes and scanners record, in files written here by their formats' descriptions."""

import bz2
import gzip
import json
import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from tomokit import InputError
from tomokit.reading import read_angles
from tomokit_formats import rosetta, zarr, zeiss

TILTS = np.linspace(-39, 39, 40)


def patched(path, changes):
    content = bytearray(path.read_bytes())
    for place, piece in changes.items():
        content[place : place + len(piece)] = piece
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("flags", [1, 0, None, "signed"])
def test_mrc_bytes(flags, statistics, tmp_path, read, stack):
    values = (40 + 160 * (stack / stack.max()).clip(0)).astype(int) - 128 * (flags == "signed")
    with mrcfile.new(tmp_path / "a.mrc", (values - 128 * (flags == 1)).astype("i1")) as file:
        file.header.dmin, file.header.dmax = (values.min(), values.max()) if statistics else (0, -1)
    patched(tmp_path / "a.mrc", {152: struct.pack("<ii", 1146047817, flags)} if flags in (0, 1) else {})
    np.testing.assert_array_equal(read(tmp_path / "a.mrc").frames[:], values)


@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress)])
def test_a_packed_mrc(suffix, pack, tmp_path, read, stack):
    mrcfile.write(tmp_path / "a.mrc", stack)
    (tmp_path / f"b.mrc.{suffix}").write_bytes(pack((tmp_path / "a.mrc").read_bytes()))
    np.testing.assert_array_equal(read(tmp_path / f"b.mrc.{suffix}").frames[:], stack)


@pytest.mark.parametrize("kind", ["old FEI", "FEI1", "FEI2", "SERI", "old SerialEM"])
def test_mrc_extended_headers(kind, tmp_path, read, stack, write_tilt_series):
    scan = read(write_tilt_series(tmp_path / "a.mrc", stack, TILTS, kind))
    np.testing.assert_array_equal(scan.frames[:], stack)
    np.testing.assert_allclose(scan.angles, np.radians(TILTS), atol=1e-6)
    np.testing.assert_allclose([scan.axis_slant, scan.pixel_size], [np.radians(85.3), 2.5e-10], rtol=1e-6)
    np.testing.assert_array_equal(read_angles(tmp_path / "a.mrc"), scan.angles)


def test_a_measured_tilt_series(shared, read):
    scan = read(shared / "data/scans/needle.mrc")
    np.testing.assert_allclose(np.degrees(scan.angles), np.arange(-76, 77, 2), atol=0.01)
    np.testing.assert_allclose(scan.angles, read_angles(shared / "data/scans/needle.rawtlt"), atol=1e-3)
    assert scan.pixel_size == pytest.approx(3.36e-9, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", ["a.tlt", "a.RAWTLT"])
@pytest.mark.parametrize("reach", [6, 40.03])
def test_imod_tilts_are_degrees(reach, name, tmp_path):
    np.savetxt(tmp_path / name, np.linspace(-reach, reach, 9))
    np.testing.assert_allclose(read_angles(tmp_path / name), np.radians(np.linspace(-reach, reach, 9)))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["a.mrc.mdoc", "a.mdoc"])
def test_an_mdoc_as_angles_as_a_companion_and_as_the_scan(name, encoding, tmp_path, read, stack, mdoc_text):
    (tmp_path / name).write_text(mdoc_text(TILTS / 10), encoding, newline="\r\n")
    np.testing.assert_allclose(read_angles(tmp_path / name), np.radians(TILTS / 10))
    with pytest.raises(InputError, match=r"a\.mrc, which is not beside it"):
        read(tmp_path / name)
    mrcfile.write(tmp_path / "a.mrc", stack)
    for scan in read(tmp_path / name), read(tmp_path / "a.mrc"):
        np.testing.assert_array_equal(scan.frames[:], stack)
        np.testing.assert_allclose(scan.angles, np.radians(TILTS / 10))
        np.testing.assert_allclose([scan.axis_slant, scan.pixel_size], [np.radians(85.3), 2.5e-10])


@pytest.mark.parametrize("mark", [".", ","])
@pytest.mark.parametrize("kind", ["nikon", "skyscan"])
def test_a_laboratory_scan(kind, mark, tmp_path, read, stack, write_laboratory_scan):
    settings = write_laboratory_scan(tmp_path, stack, kind)
    settings.write_text(settings.read_text().replace(".", mark))
    for source in settings, tmp_path:
        scan = read(source)
        np.testing.assert_array_equal(scan.frames[:], stack)
        np.testing.assert_allclose(scan.angles, np.radians(10 + 4.5 * np.arange(40)))
        np.testing.assert_allclose([scan.source_distance, scan.pixel_size], [0.0805, 50e-6])
    for file in sorted(tmp_path.glob("part_0*.tif"))[20:]:
        file.unlink()
    with pytest.raises(InputError, match="has 20 named"):
        read(settings)


@pytest.mark.parametrize(("name", "line"), [("part.ang", "{}: {}"), ("_ctdata.txt", "{}\t{}\t0.5")])
def test_nikons_listed_angles_come_before_the_step(name, line, tmp_path, read, stack, write_laboratory_scan):
    settings = write_laboratory_scan(tmp_path, stack, "nikon")
    (tmp_path / name).write_text("\n".join(["Proj\tAngle(deg)", *map(line.format, range(1, 41), TILTS)]))
    scan = read(settings)
    np.testing.assert_allclose(scan.angles, np.radians(10 + TILTS))
    assert scan.axis_slant == pytest.approx(np.radians(0.25)) and (scan.flats == 60000).all()
    (tmp_path / name).write_text(line.format(1, 0.5))
    assert f"{name} is ignored" in " ".join(read(settings).notes)


def test_another_log_leaves_a_folder_as_it_is(tmp_path, read, stack):
    (tmp_path / "run.log").write_text("[Acquisition]\nDone=yes")
    for number, frame in enumerate(stack):
        tifffile.imwrite(tmp_path / f"{number}.tif", frame)
    assert read(tmp_path).notes[0].startswith("Format: tiff")


def test_a_hyperspy_file(tmp_path, read, stack):
    hspy = pytest.importorskip("rsciio.hspy")
    axes = [("y", 2.5, "nm"), ("tilt", 2.0, "degrees"), ("x", 2.5, "nm")]
    signal = {
        "data": stack.swapaxes(0, 1),
        "axes": [
            {"name": name, "scale": scale, "offset": -39.0, "units": unit, "size": size, "navigate": name == "y"}
            for (name, scale, unit), size in zip(axes, (3, 40, 24), strict=True)
        ],
        "metadata": {"General": {"title": "HAADF"}, "Signal": {"signal_type": ""}},
        "package_info": {"name": "hyperspy", "version": "2"},
        "attributes": {"_lazy": False},
        **{key: {} for key in ("original_metadata", "tmp_parameters", "learning_results", "models")},
    }
    hspy.file_writer(tmp_path / "a.hspy", signal)
    for source in tmp_path / "a.hspy", f"{tmp_path}/a.hspy:HAADF":
        scan = read(source)
        np.testing.assert_array_equal(scan.frames[:], stack)
        np.testing.assert_allclose([*scan.angles, scan.pixel_size], [*np.radians(TILTS), 2.5e-9])
    np.testing.assert_allclose(read_angles(tmp_path / "a.hspy"), np.radians(TILTS))
    assert read(f"{tmp_path}/a.hspy:/Experiments/HAADF/data", axes="y:theta:x").frames.shape == stack.shape


@pytest.mark.parametrize("marked", [True, False])
def test_berkeley_emd_keeps_uneven_tilts(marked, tmp_path, read, stack):
    tilts = np.setdiff1d(np.arange(-41, 42, 2), [23, 25])
    with h5py.File(tmp_path / "a.emd", "w") as file:
        group = file.create_group("data/tomography")
        group.attrs.update({"emd_group_type": 1} if marked else {})
        group.update(data=stack, dim1=tilts, dim2=[0, 2.5], dim3=[0, 2.5])
        for number, unit in enumerate(["[deg]", "[n_m]", "[n_m]"], 1):
            group[f"dim{number}"].attrs["units"] = np.bytes_(unit)
    scan = read(tmp_path / "a.emd")
    np.testing.assert_array_equal(scan.frames[:], stack)
    np.testing.assert_allclose([*scan.angles, scan.pixel_size], [*np.radians(tilts), 2.5e-9])


def test_a_berkeley_emd_file(tmp_path, read, stack):
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file.attrs.update(version_major=0, version_minor=2)
        group = file.create_group("data/tomography")
        group.attrs["emd_group_type"], group["data"] = 1, stack.T
        for number, (values, unit) in enumerate(
            [(2.5 * np.arange(24), "[n_m]"), (2.5 * np.arange(3), "[n_m]"), (TILTS, "[deg]")], 1
        ):
            group.create_dataset(f"dim{number}", data=values).attrs.update(name=f"axis {number}", units=unit)
    scan = read(tmp_path / "a.emd")
    np.testing.assert_array_equal(scan.frames[:], stack)
    np.testing.assert_allclose([*scan.angles, scan.pixel_size], [*np.radians(TILTS), 2.5e-9])


def test_a_zarr_group(tmp_path, read, stack):
    root = pytest.importorskip("zarr").open_group(tmp_path / "a.zarr", mode="w")
    root.create_array("scan/data", data=stack.swapaxes(0, 1), dimension_names=["y", "theta", "x"])
    root.create_array("scan/theta", data=TILTS / 10, attributes={"units": "deg"})
    for source in tmp_path / "a.zarr", f"{tmp_path}/a.zarr:/scan/data":
        np.testing.assert_array_equal(read(source).frames[:], stack)
        np.testing.assert_allclose(read(source).angles, np.radians(TILTS / 10))


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_its_finest_level_and_its_scale(version, tmp_path, read, stack):
    root = pytest.importorskip("zarr").open_group(tmp_path / "a.zarr", mode="w", zarr_format=version)
    for name, values in {"s0": stack, "s1": stack[..., ::2], "labels/cells/0": stack > 1}.items():
        root.create_array(name, shape=(1, *values.shape), dtype="f4")[0] = values
    steps = [[{"type": "scale", "scale": [1, 1, 2.5, width]}] for width in (2.5, 5)]
    image = {
        "axes": [{"name": "c"}, *({"name": name, "unit": "nanometer"} for name in "zyx")],
        "datasets": [{"path": f"s{level}", "coordinateTransformations": steps[level]} for level in (0, 1)],
    }
    root.attrs.update({"multiscales": [image]} if version == 2 else {"ome": {"multiscales": [image]}})
    scan = read(tmp_path / "a.zarr")
    np.testing.assert_array_equal(scan.frames[:], stack)
    np.testing.assert_allclose([scan.pixel_size, read(f"{tmp_path}/a.zarr:/s1").pixel_size], [2.5e-9, 5e-9])


def test_a_pickled_zarr_array_is_never_loaded(tmp_path, read):
    pytest.importorskip("zarr")
    array = {"zarr_format": 2, "shape": [9, 9], "chunks": [9, 9], "dtype": "<f4", "order": "C", "fill_value": 0}
    (tmp_path / ".zarray").write_text(json.dumps(array | {"compressor": {"id": "pickle"}, "filters": None}))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [(rosetta, "a.dm4", "microscopy"), (zarr, ".zgroup", "zarr"), (zeiss, "a.txrm", "zeiss")],
)
def test_a_missing_extra_is_named(module, name, extra, tmp_path, read, monkeypatch):
    monkeypatch.setattr(module, "find_spec", lambda name: None)
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
        read(tmp_path if module is zarr else tmp_path / name)

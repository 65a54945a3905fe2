"""What each format holds besides the frames, and files that could be read in several ways."""

import os
from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

from tomokit import InputError, Scan
from tomokit.preparation import holding
from tomokit.storage.dataset import write_dataset

DEGREES = np.arange(40) * 4.5


def test_our_dataset_comes_back_whole(tmp_path, read, stack):
    scan = Scan(frames=stack, flats=stack[:2], darks=stack[:1], angles=np.radians(DEGREES), sigma=0.5, pixel_size=2e-6)
    scan = replace(scan, axis_slant=-3.0, axis_nod=0.5, shifts=np.column_stack([DEGREES, np.nan * DEGREES]))
    write_dataset(tmp_path / "a.h5", scan)
    back = read(tmp_path / "a.h5")
    for name in ("frames", "flats", "darks", "angles", "sigma", "pixel_size", "axis_slant", "axis_nod", "shifts"):
        np.testing.assert_allclose(getattr(back, name), getattr(scan, name))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["tomokit"].attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        read(tmp_path / "a.h5")


def test_a_slant_that_was_stored_in_its_makers_sign_is_not_trusted(tmp_path, read, stack):
    write_dataset(tmp_path / "a.h5", Scan(frames=stack))
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["tomokit"].attrs["axis_slant"] = 1.5
    scan = read(tmp_path / "a.h5")
    assert scan.axis_slant is None and "Convert the scan again" in " ".join(scan.notes)


@pytest.mark.parametrize(
    ("theta", "units"), [(DEGREES, None), (np.radians(DEGREES), "rad"), (np.radians(DEGREES), None)]
)
def test_data_exchange_in_sinogram_order(theta, units, tmp_path, read, stack):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = stack.swapaxes(0, 1), stack[:2].swapaxes(0, 1)
        file["exchange/data"].attrs["axes"] = np.bytes_("y:theta:x")
        file.create_dataset("exchange/theta", data=theta).attrs.update({"units": units} if units else {})
    scan = read(tmp_path / "a.h5")
    np.testing.assert_array_equal(scan.frames[:], stack)
    np.testing.assert_array_equal(scan.flats, stack[:2])
    np.testing.assert_allclose(scan.angles, np.radians(DEGREES))


def test_nxtomo_sorts_frames_by_their_keys(tmp_path, read, stack):
    keys = np.array([2, 2, 1, *[0] * 15, 1, 3, *[0] * 20])
    control = np.where(np.arange(40) > 37, -1, keys)
    with h5py.File(tmp_path / "a.nx", "w") as file:
        entry = file.create_group("entry0007/tomo")
        entry["definition"], entry["sample/rotation_angle"] = np.array([b"NXtomo"]), DEGREES
        entry["sample/rotation_angle"].attrs["units"] = "degree"
        detector = entry.create_group("instrument/detector")
        detector.update(data=stack, image_key=keys, image_key_control=control, x_pixel_size=6.5)
        detector["x_pixel_size"].attrs["units"] = "um"
    scan = read(tmp_path / "a.nx")
    np.testing.assert_array_equal(scan.frames[:], stack[control == 0])
    np.testing.assert_array_equal(scan.flats, stack[[2, 18]])
    np.testing.assert_array_equal(scan.darks, stack[:2])
    np.testing.assert_allclose(scan.angles, np.radians(DEGREES[control == 0]))
    assert scan.pixel_size == pytest.approx(6.5e-6)

    with h5py.File(tmp_path / "a.nx", "r+") as file:
        file.copy("entry0007/tomo", "second")
    with pytest.raises(InputError, match="2 NXtomo entries"):
        read(tmp_path / "a.nx")
    assert read(f"{tmp_path}/a.nx:/second").frames.shape == (33, 3, 24)


def test_several_arrays_must_be_told_apart(tmp_path, read, sinogram):
    np.savez(tmp_path / "a.npz", sinogram=sinogram, noisy=2 * sinogram)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["one"], file["in/noisy"] = sinogram, 2 * sinogram
    for name, member in (("a.npz", "noisy"), ("a.h5", "/in/noisy")):
        with pytest.raises(InputError, match=f"several arrays.*{name}:"):
            read(tmp_path / name)
        with pytest.raises(InputError, match=r"no numeric array 'other'.*noisy"):
            read(f"{tmp_path / name}:other")
        np.testing.assert_array_equal(read(f"{tmp_path / name}:{member}").frames[:, 0], 2 * sinogram)


def test_companions_are_found_by_name(tmp_path, read, sinogram):
    np.savez(tmp_path / "a.npz", proj=sinogram, image=np.eye(24), flat=sinogram[:3], dark=sinogram[4], theta=DEGREES)
    scan = read(tmp_path / "a.npz")
    assert (scan.frames.shape, scan.flats.shape, scan.darks.shape) == ((40, 1, 24), (3, 1, 24), (1, 1, 24))
    np.testing.assert_allclose(scan.angles, np.radians(DEGREES))


def test_the_order_of_axes_can_be_given(read, stack):
    np.testing.assert_array_equal(read(stack.transpose(2, 0, 1), axes="x:theta:y").frames[:], stack)
    assert read(stack[:, 0], axes="x:theta").frames.shape == (24, 1, 40)
    with pytest.raises(InputError, match="names 2 axes"):
        read(stack, axes="theta:x")


def test_a_folder_with_flats_and_darks(tmp_path, read, stack):
    names = ["Flat_0", "dark1", *(f"coffee_{number}" for number in range(38))]
    for name, frame in zip(names, stack, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    (tmp_path / "._coffee_1.tif").write_text("left by macOS")
    scan = read(tmp_path)
    np.testing.assert_array_equal(np.concatenate([scan.flats, scan.darks, scan.frames[:]]), stack)
    tifffile.imwrite(tmp_path / "preview.tif", np.eye(9))
    with pytest.raises(InputError, match=r"preview\.tif"):
        read(tmp_path).frames[:]


def test_a_large_compressed_tiff_is_unpacked_to_disk(tmp_path, read, stack, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", stack, compression="zlib", photometric="minisblack")
    monkeypatch.setattr(holding, "HELD_VALUES", 1000)
    frames, notes = holding.hold(read(tmp_path / "a.tif").frames, range(3))
    np.testing.assert_array_equal(frames[:, :], stack)
    assert "unpacked" in notes[0]


def test_mrc_gives_its_pixel_size(tmp_path, read, stack):
    mrcfile.write(tmp_path / "a.mrcs", stack, voxel_size=2.5)
    assert read(tmp_path / "a.mrcs").pixel_size == pytest.approx(2.5e-10)


@pytest.mark.parametrize("heading", ["", "Angle (deg)"])
def test_a_text_sinogram_with_labels(heading, tmp_path, read, sinogram):
    labels = DEGREES if heading else range(40)
    lines = [",".join([heading, *map(str, range(24))])]
    lines += [",".join(map(str, [label, *row.tolist()])) for label, row in zip(labels, sinogram, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    scan = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(scan.frames[:, 0], sinogram)
    assert scan.angles is None if not heading else np.allclose(scan.angles, np.radians(DEGREES))


@pytest.mark.parametrize("layout", ["units below", "angles last", "empty column", "no headings"])
def test_a_column_of_angles_is_never_taken_for_a_pixel(layout, tmp_path, read, sinogram):
    degrees = np.random.default_rng(0).permutation(DEGREES)
    rows = [["theta", *(f"px{i}" for i in range(24))], *np.column_stack([degrees, sinogram]).tolist()]
    rows = {
        "units below": [rows[0], ["deg", *"-" * 24], *rows[1:]],
        "angles last": [[*row[1:], row[0]] for row in rows],
        "empty column": [[*rows[0], "remark"], *([*row, ""] for row in rows[1:])],
        "no headings": rows[1:],
    }[layout]
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    scan = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(scan.frames[:, 0], sinogram)
    assert scan.angles is None if layout == "no headings" else np.allclose(scan.angles, np.radians(degrees))


def test_a_brightening_beam_is_no_column_of_labels(tmp_path, read, sinogram):
    counts = np.exp(-np.pad(sinogram, ((0, 0), (3, 3))) / 10) * np.linspace(900, 1100, 40)[:, None]
    np.savetxt(tmp_path / "a.txt", counts)
    np.testing.assert_array_equal(read(tmp_path / "a.txt").frames[:, 0], counts)


def test_a_word_in_every_name_marks_no_flat(tmp_path, read, stack):
    names = ["white_oak_flat", "dark", *(f"white_oak_{number}" for number in range(38))]
    for name, frame in zip(names, stack, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", frame)
    scan = read(tmp_path)
    assert (len(scan.flats), len(scan.darks)) == (1, 1)
    np.testing.assert_array_equal(scan.frames[:], stack[2:])
    tifffile.imwrite(tmp_path / "white_oak_9.tif", stack[:5], photometric="minisblack")
    with pytest.raises(InputError, match=r"9\.tif is a stack"):
        read(tmp_path)


@pytest.mark.parametrize(("unit", "metres"), [("micron", 2.5e-6), ("\\u00B5m", 2.5e-6), ("pixel", None)])
def test_an_imagej_tiff_gives_its_pixel_size(unit, metres, tmp_path, read, stack):
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(0.4, 0.4), metadata={"unit": unit})
    assert read(tmp_path / "a.tif").pixel_size == pytest.approx(metres)


def test_old_mrc_bytes_have_no_sign(tmp_path, read, stack):
    values = (250 * stack / stack.max()).clip(0).astype("u1")
    with mrcfile.new(tmp_path / "a.mrc", values.view("i1")) as file:
        file.header.dmin, file.header.dmax = values.min(), values.max()
    np.testing.assert_array_equal(read(tmp_path / "a.mrc").frames[:], values)


def test_a_virtual_dataset_needs_all_its_files(tmp_path, read, stack):
    layout = h5py.VirtualLayout(stack.shape, stack.dtype)
    for first in (0, 20):
        with h5py.File(tmp_path / f"part{first}.h5", "w") as file:
            file["frames"] = stack[first : first + 20]
        layout[first : first + 20] = h5py.VirtualSource(f"part{first}.h5", "frames", (20, 3, 24))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    np.testing.assert_array_equal(read(tmp_path / "a.h5").frames[:], stack)
    (tmp_path / "part20.h5").unlink()
    with pytest.raises(InputError, match=r"part20\.h5, which is missing"):
        read(tmp_path / "a.h5")


def test_pickles_are_never_loaded(tmp_path, read):
    np.save(tmp_path / "a.npy", np.full((9, 9), None), allow_pickle=True)
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy")


def test_what_is_no_scan(tmp_path, read):
    (tmp_path / "a.pdf").write_text("%PDF")
    cases = {"missing.h5": "no file", "a.pdf": "no format", ".": "no TIFF", "x" * 300: "too long"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.npy")
        cases["pipe.npy"] = "not a regular file"
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_a_broken_store_of_strings_does_not_hang_hdf5(tmp_path, read, stack):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=stack).attrs["axes"] = "theta:y:x"
    content = bytearray((tmp_path / "a.h5").read_bytes())
    entries = content.index(b"GCOL") + 16
    content[entries : entries + 16] = bytes(16)
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_among_other_variables(compressed, tmp_path, read, stack):
    others = {"note": "text", "mask": stack > 1, "cells": np.array([1, "a"], object), "empty": {}, "n": np.int8(3)}
    variables = others | {"scan": {"who": "x", "proj": stack, "theta": DEGREES, "none": []}}
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=compressed)
    for source in (tmp_path / "a.mat", f"{tmp_path}/a.mat:scan.proj"):
        np.testing.assert_array_equal(read(source).frames[:], stack)
        np.testing.assert_allclose(read(source).angles, np.radians(DEGREES))


@pytest.mark.parametrize("member", ["", ":/entry/instrument/imaging/data"])
def test_image_keys_are_obeyed_with_no_definition(member, tmp_path, read, stack):
    keys = np.repeat([2, 1, 0], [5, 5, 30])
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.create_group("entry/instrument/imaging").update(data=stack, image_key=keys)
        file["entry/data/data"], file["entry/sample/rotation_angle"] = file["entry/instrument/imaging/data"], DEGREES
    scan = read(f"{tmp_path}/a.nxs{member}")
    np.testing.assert_array_equal(np.concatenate([scan.darks, scan.flats, scan.frames[:]]), stack)
    assert scan.frames.shape[0] == 30
    np.testing.assert_allclose(scan.angles, np.radians(DEGREES[10:]))


@pytest.mark.parametrize("value", [0, 90, np.nan])
def test_angles_that_never_change_are_not_recorded(value, tmp_path, read, stack):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.update({"entry/definition": "NXtomo", "entry/instrument/detector/data": stack})
        file["entry/sample/rotation_angle"] = np.full(40, value)
        file["entry/instrument/detector/flatfield"] = np.ones(stack.shape[1:])
    scan = read(tmp_path / "a.nxs")
    assert scan.angles is None and scan.flats is None
    assert [note for note in scan.notes if "Angles" in note] == [
        "Angles: none are recorded, as the file has the same value for every projection."
    ]


@pytest.mark.parametrize(("subfolder", "flats"), [("projections", 1), ("scan_00001", 1), ("tomo", 12), ("run3", 12)])
def test_flats_and_darks_beside_a_subfolder_of_frames(subfolder, flats, tmp_path, read, stack):
    (tmp_path / subfolder).mkdir()
    names = ["dark_00001", *(f"flat_{n:05}" for n in range(flats)), *(f"{subfolder}/{n}" for n in range(39 - flats))]
    for name, frame in zip(names, stack, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tiff", frame)
    scan = read(tmp_path)
    assert (len(scan.darks), len(scan.flats)) == (1, flats)
    np.testing.assert_array_equal(np.concatenate([scan.darks, scan.flats, scan.frames[:]]), stack)


@pytest.mark.parametrize(("unit", "metres"), [({}, 2.5e-6), ({"PhysicalSizeXUnit": "nm"}, 2.5e-9)])
def test_an_ome_tiff_gives_its_pixel_size(unit, metres, tmp_path, read, stack):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 2.5, **unit}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, photometric="minisblack", metadata=metadata)
    assert read(tmp_path / "a.ome.tif").pixel_size == pytest.approx(metres, rel=1e-6, abs=0)


@pytest.mark.parametrize(("shape", "cause"), [((300, 16_385, 64), "limits"), ((300, 16_000, 64), "ever written")])
def test_an_array_that_was_never_filled_is_refused_unread(shape, cause, tmp_path, read, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "f4")
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("rows", [8, 12])
def test_a_thin_stack_is_not_taken_for_a_few_projections(rows, read, seed):
    """Of an object that overhangs, so that the frames' masses differ and the rows' do not."""
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, 436)
    angles, row = rng.uniform(0, 2 * np.pi, (51, 1, 1)), np.linspace(-1, 1, rows)[:, None]
    blobs = [(1.2, 0.0, 0.3), (0.9, 2.0, 0.2), (0.4, 4.0, 0.1)]
    frames = sum(np.exp(-(((t - r * np.cos(angles - phase) - 0.02 * row) / width) ** 2)) for r, phase, width in blobs)
    frames += rng.normal(0, 0.003, frames.shape)
    np.testing.assert_array_equal(read(frames).frames[:], frames)

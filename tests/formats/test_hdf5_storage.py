"""HDF5 keeps values behind links and filters, in other files, and in none at all."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io

from tomokit import InputError
from tomokit.preparation import prepare
from tomokit.reading import ReadOptions, load_angles, read_angles

DEGREES = np.arange(40) * 4.5


def write(path, members, units=None):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "a") as file:
        for name, value in members.items():
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            else:
                file[name] = value
        for name, unit in (units or {}).items():
            file[name].attrs["units"] = unit
    return path


def virtual(file, name, like):
    layout = h5py.VirtualLayout(like.shape, like.dtype)
    layout[:] = h5py.VirtualSource(file, name, like.shape)
    return layout


@pytest.mark.parametrize(
    ("file", "name", "culprit"),
    [
        ("part.h5", "other", r"part\.h5 has no array other"),
        ("raw/part.h5", "frames", r"raw/part\.h5, which is missing"),
        ("part.h5", "nested", r"gone\.h5, which is missing"),
        (".", "nowhere", "no array nowhere"),
        (".", "exchange/data", "its own sources"),
    ],
)
def test_a_virtual_dataset_names_its_missing_source(file, name, culprit, tmp_path, read, stack):
    write(tmp_path / "part.h5", {"frames": stack, "nested": virtual("gone.h5", "frames", stack)})
    with pytest.raises(InputError, match=culprit):
        read(write(tmp_path / "a.h5", {"exchange/data": virtual(file, name, stack)}))


def test_nested_virtual_datasets_through_a_symbolic_link(tmp_path, read, stack):
    write(tmp_path / "scan/raw.h5", {"frames": stack})
    write(tmp_path / "scan/part.h5", {"frames": virtual("raw.h5", "frames", stack)})
    real = write(tmp_path / "scan/a.h5", {"exchange/data": virtual("part.h5", "frames", stack)})
    (tmp_path / "link.h5").symlink_to(real)
    np.testing.assert_array_equal(read(tmp_path / "link.h5").frames[:], stack)


@pytest.mark.parametrize("group", ["", "exchange/"])
@pytest.mark.parametrize("kind", ["soft", "external", "soft to external"])
def test_links_count_as_arrays(kind, group, tmp_path, read, stack):
    arrays = {"raw/a": stack, "raw/b": stack[:2], "raw/c": np.radians(DEGREES) * 1000}
    write(tmp_path / ("a.h5" if kind == "soft" else "other.h5"), arrays, {"raw/c": "mrad"})
    if kind == "soft to external":
        write(tmp_path / "a.h5", {"raw": h5py.ExternalLink("other.h5", "raw")})
    link = (lambda name: h5py.ExternalLink("other.h5", name)) if kind == "external" else h5py.SoftLink
    links = {f"{group}{role}": link(f"/{name}") for role, name in zip(["data", "flat", "theta"], arrays, strict=True)}
    scan = read(write(tmp_path / "a.h5", links | {"loop": h5py.SoftLink("/")}))
    np.testing.assert_array_equal(scan.frames[:], stack)
    np.testing.assert_array_equal(scan.flats, stack[:2])
    np.testing.assert_allclose(scan.angles, np.radians(DEGREES))


@pytest.mark.parametrize("broken", ["data", "flat"])
def test_a_broken_link_is_named(broken, tmp_path, read, stack):
    members = {"data": stack, "preview": np.eye(30), broken: h5py.ExternalLink("gone.h5", "/x")}
    with pytest.raises(InputError, match=r"gone\.h5"):
        read(write(tmp_path / "a.h5", members))


def test_a_dectris_master_file(tmp_path, read, stack):
    specific = "entry/instrument/detector/detectorSpecific"
    master = {f"{specific}/pixel_mask": np.zeros((3, 24), "u4"), f"{specific}/flatfield": np.ones((3, 24))}
    for number, part in enumerate(np.split(stack, [15, 30]), 1):
        write(tmp_path / f"a_data_{number:06}.h5", {"entry/data/data": part})
        master[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"a_data_{number:06}.h5", "entry/data/data")
    frames = read(write(tmp_path / "a_master.h5", master)).frames
    np.testing.assert_array_equal(frames[:], stack)
    np.testing.assert_array_equal(frames[2::7, 1], stack[2::7, 1])
    (tmp_path / "a_data_000002.h5").unlink()
    with pytest.raises(InputError, match=r"a_data_000002\.h5"):
        read(tmp_path / "a_master.h5")


def test_external_raw_storage(tmp_path, read, stack):
    (tmp_path / "a.raw").write_bytes(b"head" + stack.tobytes())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", stack.shape, stack.dtype, external=[("a.raw", 4, h5py.h5f.UNLIMITED)])
    np.testing.assert_array_equal(read(tmp_path / "a.h5").frames[:], stack)
    (tmp_path / "a.raw").write_bytes(stack[:20].tobytes())
    with pytest.raises(InputError, match=r"a\.raw.*cut short"):
        read(tmp_path / "a.h5")


def test_an_unknown_filter_is_named_by_its_number(tmp_path, read, stack):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("data", stack.shape, "f4", compression=32999, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(InputError, match="filter number 32999"):
        read(tmp_path / "a.h5")


def test_filters_are_found_in_a_fresh_process(tmp_path, stack):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=stack, **hdf5plugin.Zstd())
    script = "import h5py, sys, tomokit; print(tomokit.read(h5py.File(sys.argv[1])['exchange/data']).frames[:].max())"
    answer = subprocess.run([sys.executable, "-c", script, tmp_path / "a.h5"], capture_output=True, text=True)
    assert np.float32(answer.stdout) == stack.max(), answer.stderr

    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["exchange/data"] = stack.repeat(25, 0)
        file.create_dataset("exchange/theta", data=DEGREES.repeat(25), **hdf5plugin.Blosc())
    script = "import sys, tomokit; print(tomokit.read(sys.argv[1]).angles[-1])"
    answer = subprocess.run([sys.executable, "-c", script, tmp_path / "b.h5"], capture_output=True, text=True)
    assert float(answer.stdout) == np.radians(DEGREES[-1]), answer.stderr


def test_a_declared_order_ends_the_guessing(tmp_path, read, sinogram):
    stack = sinogram[:, None] * np.linspace(1, 1.01, 12)[:, None]
    stack[30:] = 0
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=stack.swapaxes(0, 1)).attrs["axes"] = "y:theta:x"
    for scan in read(tmp_path / "a.h5"), read(tmp_path / "a.h5", axes="y:theta:x"), read(read(tmp_path / "a.h5")):
        np.testing.assert_array_equal(scan.frames[:], stack)
    assert "25% of the projections" in prepare(scan).findings[0].reason


@pytest.mark.parametrize(
    ("theta", "unit", "name"),
    [
        (np.radians(DEGREES), None, "radians"),
        (DEGREES, None, "degrees"),
        (1000 * np.radians(DEGREES), "mrad", "milliradians"),
        (DEGREES, "Degrees", "degrees"),
    ],
)
def test_theta_means_the_same_for_the_scan_and_as_given_angles(theta, unit, name, tmp_path, read, stack):
    path = write(
        tmp_path / "a.h5", {"exchange/data": stack, "exchange/theta": theta}, unit and {"exchange/theta": unit}
    )
    scan = read(path)
    given = [load_angles(source, ReadOptions()) for source in (path, f"{path}:exchange/theta")]
    for angles, note in (scan.angles, " ".join(scan.notes)), *given:
        np.testing.assert_allclose(angles, np.radians(DEGREES))
        assert f"in {name}" in note


def test_an_unknown_unit_is_not_guessed_at(tmp_path, read, stack):
    members = {"exchange/data": stack, "exchange/theta": DEGREES / 360}
    path = write(tmp_path / "a.h5", members, {"exchange/theta": "turns"})
    assert read(path).angles is None and "'turns' is not known" in " ".join(read(path).notes)
    with pytest.raises(InputError, match="'turns' is not known"):
        read_angles(path)


@pytest.mark.parametrize("unit", ["micrometer", "micrometres", "µm", "microns"])
def test_nxtomo_geometry(unit, tmp_path, read, stack):
    lengths = {"instrument/detector/x_pixel_size": 50, "instrument/detector/distance": 0.3}
    lengths["instrument/source/distance"] = -100
    members = {f"e/{name}": value for name, value in lengths.items()}
    units = dict(zip(members, [unit, "m", "millimeter"], strict=True))
    path = write(tmp_path / "a.nx", members | {"e/definition": "NXtomo", "e/instrument/detector/data": stack}, units)
    assert (read(path).pixel_size, read(path).source_distance) == pytest.approx((12.5e-6, 0.1))
    write(path, {"e/sample/x_pixel_size": 0.65}, {"e/sample/x_pixel_size": unit})
    assert read(path).pixel_size == pytest.approx(0.65e-6)


def test_data_exchange_geometry_survives_convert(tmp_path, read, stack, cli):
    lengths = {"detector/distance": 300, "detector/pixel_size_x": 0.05}
    lengths["source/geometry/translation/distances"] = [0, 1, -100]
    members = {f"measurement/instrument/{name}": value for name, value in lengths.items()}
    write(tmp_path / "a.h5", members | {"exchange/data": stack}, dict.fromkeys(members, "mm"))
    cli("convert", "a.h5", "-o", "b.h5")
    assert (read("b.h5").pixel_size, read("b.h5").source_distance) == pytest.approx((12.5e-6, 0.1))
    assert "100 mm from the axis" in cli("info", "b.h5")


def test_an_empty_matlab_dark_is_none(tmp_path, read, stack):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.update(proj=stack.T, theta=DEGREES[None], dark=np.zeros(2, "u8"))
        file["dark"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=np.uint8(1))
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert read(tmp_path / "a.mat").darks is None
    np.testing.assert_allclose(read_angles(f"{tmp_path}/a.mat:theta"), np.radians(DEGREES))


@pytest.mark.parametrize("theta", [{}, {"theta": DEGREES}])
@pytest.mark.parametrize("flats", [(), (1,), (5,), (40,)])
def test_matlab_frames_with_the_projections_last(flats, theta, tmp_path, read, sinogram):
    counts = np.exp(-sinogram[:, None] / sinogram.max() * np.linspace(1, 2, 12)[:, None])
    scipy.io.savemat(
        tmp_path / "a.mat", {"proj": counts.transpose(1, 2, 0), "flat": np.ones((12, 24, *flats)), **theta}
    )
    scan = read(tmp_path / "a.mat")
    np.testing.assert_array_equal(scan.frames[:], counts)
    assert scan.flats.shape == (*(flats or (1,)), 12, 24)
    if theta:
        np.testing.assert_allclose(read_angles(f"{tmp_path}/a.mat:theta"), np.radians(DEGREES))

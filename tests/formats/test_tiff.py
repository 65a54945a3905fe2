"""TIFF files as other programs write them, and folders as instruments lay them out."""

import numpy as np
import pytest
import tifffile

from tomokit import InputError

GREY = {"photometric": "minisblack"}


@pytest.fixture
def counts(stack):
    return (3000 * np.exp(-stack / stack.max())).astype("u2")


def write_folder(folder, names, frames, **options):
    for name, frame in zip(names, frames, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"{name}.tif", frame, **options)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib"])
@pytest.mark.parametrize("tags", [{"photometric": "miniswhite"}, {**GREY, "extratags": [(274, "H", 1, 4)]}])
def test_tags_for_display_are_never_applied(tags, compression, tmp_path, read, counts):
    tifffile.imwrite(tmp_path / "a.tif", (counts // 16).astype("u1"), compression=compression, **tags)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").frames[:], counts // 16)


@pytest.mark.parametrize("layout", [{}, {"compression": "lzw"}, {"truncate": True}])
@pytest.mark.parametrize(("c0", "c1"), [(-32768, 1), (0.5, 0.25)])
def test_imagej_calibration(c0, c1, layout, tmp_path, read, counts):
    tifffile.imwrite(tmp_path / "a.tif", counts, imagej=True, metadata={"cf": 0, "c0": c0, "c1": c1}, **layout)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").frames[:], c0 + c1 * counts.astype(float))


@pytest.mark.parametrize("marked", [0, 1])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("one_page", [False, True])
def test_a_thumbnail_is_skipped(one_page, first, marked, tmp_path, read, counts):
    values = counts[:, 0] if one_page else counts
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        parts = [(values, GREY), (np.zeros((8, 8, 3), "u1"), {"subfiletype": marked})]
        for part, options in parts[:: -1 if first else 1]:
            file.write(part, **options)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").frames[:], values.reshape(40, -1, 24))


def test_an_odd_page_among_the_frames_is_named(tmp_path, read, counts):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for number, frame in enumerate(counts):
            file.write(frame[:, : 20 if number == 7 else None])
    with pytest.raises(InputError, match="Page 7"):
        read(tmp_path / "a.tif")


def test_channels_are_not_taken_for_projections(tmp_path, read, counts):
    tifffile.imwrite(tmp_path / "a.tif", counts.reshape(20, 2, 3, 24), imagej=True, compression="zlib")
    with pytest.raises(InputError, match="one channel"):
        read(tmp_path / "a.tif")


def test_a_cut_imagej_stack_with_one_listed_page_is_refused(tmp_path, read):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((40, 64, 64), "u2"), imagej=True, truncate=True)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:200_000])
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path / "a.tif")


def linked_ome():
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="p{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(40)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="24" SizeY="3" SizeZ="40" SizeC="1" SizeT="1"'
    return f'<?xml version="1.0"?><OME><Image ID="Image:0"><Pixels {sizes}>{planes}</Pixels></Image></OME>'


@pytest.mark.parametrize(
    "description", ["ImageJ=1.54f\nimages=40\nslices=40\n", '{"shape": [40, 3, 24]}', linked_ome()], ids=len
)
def test_frames_that_describe_the_whole_stack(description, tmp_path, read, counts):
    write_folder(tmp_path, [f"p{z}.ome" for z in range(40)], counts, description=description, metadata=None)
    np.testing.assert_array_equal(read(tmp_path).frames[:], counts)
    tifffile.imwrite(tmp_path / "sinogram.tif", counts[:, 0], description=description, metadata=None)
    np.testing.assert_array_equal(read(tmp_path / "sinogram.tif").frames[:, 0], counts[:, 0])


@pytest.mark.parametrize(
    ("flat", "dark", "frame"),
    [("io00000{}", "di000000", "scan_{:06}"), ("flats/{}", "darks/0", "{}"), ("OB/a{}", "Dark/a", "Projections/a{}")],
)
def test_flats_and_darks_by_name_or_by_folder(flat, dark, frame, tmp_path, read, counts):
    write_folder(tmp_path, [flat.format(0), flat.format(1), dark, *map(frame.format, range(37))], counts)
    scan = read(tmp_path)
    np.testing.assert_array_equal(np.concatenate([scan.flats, scan.darks, scan.frames[:]]), counts)
    assert not any("kinds" in note for note in scan.notes)


@pytest.mark.parametrize(
    "names",
    [
        [f"tilt_{angle}" for angle in range(-20, 20)],
        [f"tilt_{angle}" for angle in range(-40, 0)],
        [f"tilt{angle / 2}" for angle in range(-20, 20)],
        [f"tilt{angle:+}" for angle in range(-20, 20)],
        [f"p_{number / 4:g}" for number in range(40)],
        [f"p_{number / 4:g}".replace(".", ",") for number in range(40)],
        [f"scan-{number}" for number in range(40)],
        [f"2024-01-05 run-2-{number:03}" for number in range(40)],
        [f"s{number // 20}.{number % 20}" for number in range(40)],
        [f"{number}_{(-1) ** number * number}.0" for number in range(40)],
    ],
    ids=lambda names: names[1],
)
def test_frames_are_ordered_by_value(names, tmp_path, read, counts):
    write_folder(tmp_path, names, counts)
    np.testing.assert_array_equal(read(tmp_path).frames[:], counts)


def test_several_stems_get_a_remark_and_a_stray_is_named(tmp_path, read, counts):
    write_folder(tmp_path, ["check_0", "check_1", *(f"scan_{number}" for number in range(38))], counts)
    assert any("scan_# (38), check_# (2)" in note for note in read(tmp_path).notes)
    tifffile.imwrite(tmp_path / "a_preview.tif", np.eye(9))
    with pytest.raises(InputError, match=r"a_preview\.tif holds"):
        read(tmp_path)

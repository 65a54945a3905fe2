"""Laboratory scanners' geometry, in files written here by their formats' descriptions."""

import numpy as np
import pytest
import tifffile

from tomokit import InputError
from tomokit.reading import read_angles

STEPS = 4.5 * np.arange(40)


@pytest.fixture
def scanned(tmp_path, stack, write_laboratory_scan):
    """The file of settings, with `lines` at the top of its main section."""

    def write(kind, *lines):
        path = write_laboratory_scan(tmp_path, stack, kind)
        title = {"nikon": "[XTekCT]", "skyscan": "[Acquisition]", "waygate": "[Image]"}[kind]
        path.write_text(path.read_text().replace(title, "\n".join([title, *lines])))
        return path

    return write


@pytest.mark.parametrize(
    ("kind", "lines", "shifts"),
    [
        ("nikon", "DetectorPixelsY=12;DetectorPixelsX=96;DetectorOffsetY=0.4;ObjectOffsetX=0.3", (1.5, -0.5)),
        ("skyscan", "Number of Rows=12;Number of Columns=96;Optical Axis (line)=10", (np.nan, -1)),
        ("waygate", "DimY=12;DimX=96", ((13 - 47.5) / 4, -5.5 / 4)),
    ],
)
def test_frames_that_were_binned_by_four(kind, lines, shifts, scanned, read):
    scan = read(scanned(kind, *lines.split(";")))
    assert scan.pixel_size == pytest.approx(200e-6) and "binned by 4" in " ".join(scan.notes)
    np.testing.assert_allclose(scan.shifts, np.tile(shifts, (40, 1)))


@pytest.mark.parametrize("kind", ["nikon", "waygate"])
def test_a_gap_is_not_filled_by_the_frame_that_closes_the_turn(kind, scanned, read, tmp_path, stack):
    settings = scanned(kind)
    tifffile.imwrite(tmp_path / "part_0041.tif", stack[0])
    np.testing.assert_array_equal(read(settings).frames[:], stack)
    (tmp_path / "part_0007.tif").unlink()
    with pytest.raises(InputError, match="number 7 is missing"):
        read(settings)


def test_nikons_tilt_is_shown(scanned, cli):
    shown = cli("info", scanned("nikon", "ObjectTilt=30", "DetectorOffsetY=-0.2", "WhiteLevel=0"))
    assert "nod          30°" in shown and "shift down   +1.0 pixels" in shown and "shift across" not in shown


@pytest.mark.parametrize("listed", [STEPS, -STEPS, -STEPS % 360])
def test_nikons_step_decides_the_sense_of_its_list(listed, scanned, read, tmp_path):
    settings = scanned("nikon")
    (tmp_path / "part.ang").write_text("Proj\tAngle(deg)\n" + "\n".join(map("{}:\t{}".format, range(1, 41), listed)))
    np.testing.assert_allclose(np.exp(1j * read(settings).angles), np.exp(1j * np.radians(10 + STEPS)), atol=1e-9)


def test_nikons_ctdata_serves_as_angles(tmp_path):
    top = "Projections\tFrames per projection\tExposure(ms)\n40\t1\t708\nProjection\tAngle(deg)\tTime(s)\n"
    lines = map("{}\t{}\t{}\n".format, range(1, 41), STEPS / 50, 0.7 * np.arange(40))
    (tmp_path / "_ctdata.txt").write_text(top + "".join(lines))
    np.testing.assert_allclose(read_angles(tmp_path / "_ctdata.txt"), np.radians(STEPS / 50))


@pytest.mark.parametrize(("direction", "sign"), [("CC", 1), ("CW", -1)])
def test_skyscans_direction(direction, sign, scanned, read):
    scan = read(scanned("skyscan", f"Rotation Direction={direction}"))
    np.testing.assert_allclose(scan.angles, sign * np.radians(10 + STEPS))


@pytest.mark.parametrize("logs", [["part"], ["part~00", "part~01"], ["part", "part~00", "part~01"]])
@pytest.mark.parametrize("separator", ["_", ""])
def test_skyscans_connected_scans(separator, logs, scanned, read, tmp_path, stack):
    text, folder = scanned("skyscan").read_text().replace("=   40", "=10"), tmp_path / "tall"
    folder.mkdir()
    for log in logs:
        prefix = (log if "~" in log else "part~00") + separator
        (folder / f"{log}.log").write_text(text.replace("part_\n", f"{prefix}\n"))
    for number, frame in enumerate(stack[:20]):
        tifffile.imwrite(folder / f"part~{number // 10:02}{separator}{number % 10:04}.tif", frame)
    first = read(folder)
    np.testing.assert_array_equal(first.frames[:], stack[:10])
    assert f"part~00{separator}, part~01" in " ".join(first.notes)
    for second in f"{folder}:01", f"{folder}/{logs[-1]}.log" + ":~01" * (len(logs) == 1):
        np.testing.assert_array_equal(read(second).frames[:], stack[10:20])
    with pytest.raises(InputError, match="no connected scan '02'"):
        read(f"{folder}:02")


@pytest.mark.parametrize("with_log", [True, False])
def test_skyscans_slices_are_no_projections(with_log, scanned, read, tmp_path, stack):
    (folder := tmp_path / "part_Rec").mkdir()
    for number, frame in enumerate(stack):
        tifffile.imwrite(folder / f"part__rec{number:08}.tif", frame)
    if with_log:
        (folder / "part__rec.log").write_text(scanned("skyscan").read_text())
    with pytest.raises(InputError, match="slices of a reconstruction"):
        read(folder)
    assert read(folder, format="tiff").frames.shape == stack.shape


@pytest.mark.parametrize("mark", [".", ","])
def test_a_waygate_scan(mark, scanned, read, tmp_path, stack):
    settings = scanned("waygate", "DimX=24", "DimY=3")
    settings.write_text(settings.read_text().replace("cy=", "Tilt=1.5\ncy=").replace(".", mark), "cp1252")
    for scan in read(settings), read(tmp_path):
        np.testing.assert_array_equal(scan.frames[:], stack)
        np.testing.assert_allclose(scan.angles, np.radians(STEPS))
        np.testing.assert_allclose([scan.source_distance, scan.pixel_size, *scan.shifts[0]], [0.0805, 50e-6, 1.5, -1])
        assert (scan.flats == 60000).all() and "Tilt = 1.5 is ignored" in " ".join(scan.notes)
    lines = map("{}\t{}\t100\n".format, range(1, 42), np.sqrt(np.arange(41)))
    (tmp_path / "part.pcp").write_text("datos|x\nImgNr\tRotPos\tU\n" + "".join(lines))
    np.testing.assert_allclose(read(settings).angles, np.radians(np.sqrt(np.arange(40))))


@pytest.mark.parametrize(("dtype", "shape"), [("u2", (105, 3, 24)), ("f4", (9, 40, 30))])
def test_a_zeiss_scan(dtype, shape, tmp_path, read, write_zeiss):
    pytest.importorskip("olefile")
    frames, degrees = np.random.default_rng(0).integers(60000, size=shape).astype(dtype), np.linspace(-3, 3, shape[0])
    more = {"ReferenceData__Image": frames[0].astype("f4"), "ReferenceData__DataType": np.uint32(10)}
    more |= {"alignment__x_shifts": np.float32(2 * degrees), "alignment__y_shifts": np.float32(degrees)}
    scan = read(write_zeiss(tmp_path / "a.TXRM", frames, degrees, ReconSettings__CenterShift=np.float32(4), **more))
    np.testing.assert_array_equal(scan.frames[:], frames)
    np.testing.assert_array_equal(scan.frames[2::3, 1, 5:], frames[2::3, 1, 5:])
    np.testing.assert_array_equal(scan.flats, frames[:1])
    np.testing.assert_allclose(scan.angles, np.radians(degrees), atol=1e-7)
    np.testing.assert_allclose(scan.shifts, np.column_stack([-2 * degrees - 4, -degrees]), atol=1e-6)
    np.testing.assert_allclose([scan.source_distance, scan.pixel_size], [0.0805, 50e-6])


def test_a_zeiss_scan_in_a_parallel_beam_that_stopped_early(tmp_path, read, stack, write_zeiss):
    pytest.importorskip("olefile")
    numbers = {"NoOfImages": 50, "ImagesTaken": 40, "XrayGeometry": 0}
    more = {f"ImageInfo__{name}": np.uint32(number) for name, number in numbers.items()}
    more |= {f"MultiReferenceData__Image{number}": stack[number] for number in (1, 2)}
    scan = read(write_zeiss(tmp_path / "a.txrm", stack, 4.5 * np.arange(50), **more))
    np.testing.assert_allclose(scan.angles, np.radians(STEPS))
    np.testing.assert_array_equal(scan.flats, stack[1:3])
    assert scan.source_distance is None and scan.shifts is None and "after 40 of 50" in " ".join(scan.notes)


def test_a_folder_of_xrm_files(tmp_path, read, stack, write_zeiss):
    pytest.importorskip("olefile")
    for number, name in enumerate(["a_ref_1", *(f"a_{angle:g}" for angle in STEPS[1:12] - 27)]):
        write_zeiss(tmp_path / f"{name}.xrm", stack[number : number + 1], [STEPS[number] - 27])
    scan = read(tmp_path)
    np.testing.assert_array_equal(np.concatenate([scan.flats, scan.frames[:]]), stack[:12])
    np.testing.assert_allclose(scan.angles, np.radians(STEPS[1:12] - 27))
    assert read(tmp_path / "a_0.xrm").frames.shape == (1, 3, 24)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("a.txm", {}, "slices of a reconstruction"),
        ("a.txrm", {"ImageData1__Image7": None}, "frame 7 is missing"),
        ("a.txrm", {"ImageInfo__ImageWidth": np.uint32(12)}, "another size"),
        ("a.txrm", {"ImageInfo__NoOfImages": np.uint32(30)}, "more frames"),
        ("a.txrm", {"ImageInfo__Angles": np.float32(STEPS[:9])}, "40 frames but 9"),
        ("a.txrm", {"ImageInfo__DataType": np.uint32(77)}, "type 77"),
    ],
)
def test_a_zeiss_header_is_checked_against_its_frames(name, change, cause, tmp_path, read, stack, write_zeiss):
    pytest.importorskip("olefile")
    with pytest.raises(InputError, match=cause):
        read(write_zeiss(tmp_path / name, stack, STEPS, **change))

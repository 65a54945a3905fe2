"""A tilt series' records, checked against its frames and converted to our signs."""

import mrcfile
import numpy as np
import pytest
import torch

import tomokit

TILTS = np.arange(-60.0, 61, 3)
SCHEMES = {
    "dose-symmetric": TILTS[np.argsort(np.abs(TILTS - 0.1))],
    "in groups": TILTS[np.lexsort([np.abs(TILTS), TILTS < 0, (np.abs(TILTS) + 6) // 9])],
    "bidirectional": np.r_[TILTS[20::-1], TILTS[21:]],
}
HELIX = np.array([(9 * np.cos(turn), 2.2 * turn - 11, 9 * np.sin(turn)) for turn in np.linspace(0, 10, 25) ** 1.05])


def imod_frames(tilts, axis, shifts=0):
    """Beads in IMOD's coordinates, where x is the column and y the row: tilted about y, then turned by `axis`."""
    tilts, (x, y, z) = np.radians(tilts)[:, None], HELIX.T
    places = (x * np.cos(tilts) + z * np.sin(tilts) + 1j * y) * np.exp(1j * np.radians(axis)) + shifts
    grid = np.arange(48) - 23.5 + 1j * (np.arange(48)[:, None] - 23.5)
    return np.exp(-(np.abs(grid - places[..., None, None]) ** 2) / 4.5).sum(1).astype("f4")


@pytest.fixture
def series(tmp_path):
    def write(frames, tilts, title="Tilt axis angle = 85.3", top="", each=""):
        mrcfile.write(tmp_path / "a.mrc", frames, overwrite=True)
        sections = "".join(f"[ZValue = {z}]\nTiltAngle = {tilt}\n{each}\n" for z, tilt in enumerate(tilts))
        (tmp_path / "a.mrc.mdoc").write_text(f"PixelSpacing = 2\n{top}\n[T =   {title}, binning = 1]\n{sections}")
        return tmp_path / "a.mrc"

    return write


@pytest.mark.parametrize("axis", [-175, -95, -40, 0, 85, 130, 180, 265])
def test_the_recorded_angles_and_axis_keep_the_hand_of_a_helix(axis, series, read):
    frames = imod_frames(TILTS[::5], axis)
    scan = read(series(frames, TILTS[::5], f"Tilt axis angle = {axis}"))
    assert -np.pi < scan.axis_slant <= np.pi
    angles, nothing = torch.tensor(scan.angles).float(), torch.zeros(len(frames))
    poses = tomokit.Poses(angles=angles, nods=nothing, slants=nothing + scan.axis_slant, across=nothing, down=nothing)
    project = tomokit.project_volume(poses, (48, 48, 48), (48, 48))
    # IMOD's axes turned about x, and so not mirrored: its y counts the slices, and its z runs against the rows.
    voxels = np.mgrid[:48, :48, :48] - 23.5
    volume = sum(np.exp(-((voxels.T - (y, -z, x)).T ** 2).sum(0) / 4.5) for x, y, z in HELIX).astype("f4")
    right, mirrored = (
        np.corrcoef(project(torch.tensor(each)).ravel(), scan.frames[:].ravel())[0, 1]
        for each in (volume, volume[:, ::-1].copy())
    )
    assert right > 0.99 > 0.8 > mirrored


@pytest.mark.parametrize(
    ("title", "each", "imod"),
    [
        ("TiltAxisAngle = -174.1", "", 84.1),
        ("TiltAxisAngle = -174.10", "RotationAngle = 84.10", 84.1),
        ("TiltAxisAngle = 84.1", "RotationAngle = 174.1", 84.1),
        ("TiltAxisAngle = -84.1", "RotationAngle = 174.1", 84.1),
        ("Tilt axis angle = -176,73", "", -176.73),
    ],
)
def test_each_programs_axis(title, each, imod, series, read, stack):
    scan = read(series(stack, TILTS[:40], title, each=each))
    assert np.degrees(scan.axis_slant) == pytest.approx(-imod)
    assert f"{imod:.4g}° as IMOD counts it" in " ".join(scan.notes)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("is_sorted", [True, False])
def test_tilts_are_matched_to_the_frames(is_sorted, scheme, series, read, seed):
    rng, tilts = np.random.default_rng(seed), TILTS if is_sorted else SCHEMES[scheme]
    frames = imod_frames(tilts, 85, rng.uniform(-3, 3, (41, 2)) @ [[1], [1j]])
    scan = read(series(frames + rng.normal(0, frames.std() / 2, frames.shape).astype("f4"), SCHEMES[scheme]))
    np.testing.assert_allclose(np.degrees(scan.angles), tilts, atol=1e-9)
    assert ("matched by tilt" in " ".join(scan.notes)) == is_sorted


def test_frames_that_show_no_order_leave_the_list_as_it_is(series, read):
    tilts = SCHEMES["dose-symmetric"]
    scan = read(series(np.ones((41, 16, 16), "f4"), tilts))
    np.testing.assert_allclose(np.degrees(scan.angles), tilts)
    assert "cannot confirm" in " ".join(scan.notes)


@pytest.mark.parametrize(
    ("size", "angstroms"), [("24 16", 2), ("96 64", 8), ("66 99", 8), ("12 8", 1), ("24 64", 2), ("96 40", None)]
)
def test_the_pixel_size_follows_the_frames_size(size, angstroms, series, read):
    scan = read(series(imod_frames(TILTS, 0)[:, :16, :24].copy(), TILTS, top=f"ImageSize = {size}"))
    assert scan.pixel_size == (angstroms and pytest.approx(angstroms * 1e-10, rel=1e-6, abs=0))
    assert any(note.startswith("Size:") for note in scan.notes) == (size != "24 16")


def test_a_binned_stack_with_feis_old_header(tmp_path, read, stack, write_tilt_series):
    content = bytearray(write_tilt_series(tmp_path / "a.mrc", stack, TILTS[:40], "old FEI").read_bytes())
    content[40:44] = np.float32(2 * 24).tobytes()
    (tmp_path / "a.mrc").write_bytes(content)
    assert read(tmp_path / "a.mrc").pixel_size == pytest.approx(5e-10, rel=1e-6, abs=0)


def test_four_tilts_are_too_few(cli):
    mrcfile.write("a.mrc", imod_frames(TILTS[::13], 0).repeat(5, 1))
    assert "too few" in cli("info", "a.mrc", status=[2])

"""Particles: their tables, a whole run, and what RELION makes of its outputs."""

import shutil
import subprocess

import mrcfile
import numpy as np
import pytest
import starfile
import torch

import tomokit
from tomokit import InputError
from tomokit.storage.dataset import write_dataset
from tomokit.storage.particles import write_particles
from tomokit_free import spectra

FRAMES = np.random.default_rng(0).random((5, 16, 16), np.float32)
OPTICS = """data_optics
loop_
_rlnOpticsGroup #1
_rlnVoltage #2
_rlnSphericalAberration #3
_rlnAmplitudeContrast #4
_rlnImagePixelSize #5
2 200 1.4 0.07 2.5
1 300 2.7 0.1 2.5
"""
LABELS = "loop_\n_rlnImageName\n_rlnDefocusU\n_rlnDefocusV\n_rlnDefocusAngle\n_rlnPhaseShift\n"
ROWS = ("000002@Extract/b.mrcs 21000 20000 30 0", "000003@Extract/a.mrcs 15000 14000 -45 90")
NEW = f"{OPTICS}\ndata_particles\n{LABELS}_rlnOpticsGroup\n{ROWS[0]} 1\n{ROWS[1]} 2\n"
OLD = (
    f"data_\n{LABELS}_rlnVoltage\n_rlnSphericalAberration\n_rlnAmplitudeContrast\n_rlnDetectorPixelSize\n"
    f"_rlnMagnification\n{ROWS[0]} 300 2.7 0.1 5 20000\n{ROWS[1]} 200 1.4 0.07 5 20000\n"
)
CTF = [[2.1e-6, 2e-6, np.pi / 6, 3e5, 2.7e-3, 0.1, 0], [1.5e-6, 1.4e-6, -np.pi / 4, 2e5, 1.4e-3, 0.07, np.pi / 2]]
CRYOSPARC = {
    "blob/path": [b">Extract/b.mrcs", b"Extract/a.mrcs"],
    "blob/idx": np.array([1, 2], "u4"),
    "blob/psize_A": [2.5, 2.5],
    "ctf/df1_A": [21000, 15000],
    "ctf/df2_A": [20000, 14000],
    "ctf/df_angle_rad": [np.pi / 6, -np.pi / 4],
    "ctf/phase_shift_rad": [0, np.pi / 2],
    "ctf/accel_kv": [300, 200],
    "ctf/cs_mm": [2.7, 1.4],
    "ctf/amp_contrast": [0.1, 0.07],
}


@pytest.fixture
def table(tmp_path):
    """Writes a STAR file's text, or cryoSPARC's fields, in a job of a project with three stacks."""
    (tmp_path / "Extract").mkdir()
    (tmp_path / "job").mkdir()
    for name, frames in {"a": FRAMES[:3], "b": FRAMES[3:], "wide": np.zeros((3, 20, 20), "f4")}.items():
        mrcfile.write(tmp_path / f"Extract/{name}.mrcs", frames)

    def write(content):
        if isinstance(content, str):
            (path := tmp_path / "job/particles.star").write_text(content)
            return path
        with (path := tmp_path / "job/particles.cs").open("wb") as file:
            np.save(file, np.rec.fromarrays(list(content.values()), names=list(content)))
        return path

    return write


@pytest.mark.parametrize("content", [NEW, OLD, CRYOSPARC], ids=["3.1", "3.0", "cryosparc"])
def test_each_table_gives_its_images_and_their_ctfs(table, content, tmp_path):
    scan = tomokit.read(table(content))
    assert not isinstance(scan.frames.stored, np.ndarray)
    write_dataset(tmp_path / "copy.h5", scan)
    write_particles(tmp_path / "copy.h5", scan)
    for each in scan, tomokit.read(tmp_path / "copy.h5"), tomokit.read(tmp_path / "copy.star"):
        np.testing.assert_array_equal(each.frames[:], FRAMES[[4, 2]])
        np.testing.assert_allclose(each.ctf, CTF, rtol=1e-6)
        assert each.pixel_size == pytest.approx(2.5e-10, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NEW.replace("b.mrcs", "c.mrcs"), "c.mrcs, which is not in its folder"),
        (NEW.replace("000002@", "000003@"), "Row 1 .* images 1 to 2"),
        (NEW.replace("b.mrcs", "wide.mrcs"), "sizes .*one box size"),
        (NEW.replace("000 ", "e-1 "), "defocus of 1.8, which cannot be ångströms"),
        (NEW.replace("000 ", "00 ").replace("-45 90", "-45 0"), "defocus of 1800, which cannot be ångströms"),
        (NEW.replace("21000", "nan"), "no _rlnDefocusU for particle 1"),
        (NEW.replace("1 300 ", "1 300000 "), "_rlnVoltage of 300000. Give it in kilovolts"),
        (NEW.replace("2 200 ", "3 200 "), "optics group 2, which data_optics lacks"),
        (NEW.replace("0.07 2.5", "0.07 1.1"), "from 1.1 to 2.5 Å"),
        (NEW.replace("_rlnPhaseShift", "_rlnCtfDataArePhaseFlipped"), "without correcting their CTF"),
        (OLD.replace("_rlnVoltage", "_rlnOther"), "no _rlnVoltage"),
        ({key: CRYOSPARC[key] for key in CRYOSPARC if "ctf" in key}, "no field blob/path.*passthrough"),
        (CRYOSPARC | {"blob/idx": [2, 2]}, "Row 1 .* images 1 to 2"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(table, content, message):
    with pytest.raises(InputError, match=message):
        tomokit.read(table(content))


def transfer(ctf, pixel, size):
    """(L, size, size), in the textbook's form."""
    first, second, azimuth, volts, aberration, contrast, shift = ctf.T[..., None, None]
    wavelength = 6.62607e-34 / np.sqrt(2 * 9.10938e-31 * 1.60218e-19 * volts * (1 + volts / 1.021998e6))
    k = np.fft.fftfreq(size, pixel) + 1j * np.fft.fftfreq(size, pixel)[:, None]
    defocus = (first + second + (first - second) * np.cos(2 * (np.angle(k) - azimuth))) / 2
    phase = np.pi * wavelength * defocus * abs(k) ** 2 - np.pi / 2 * aberration * wavelength**3 * abs(k) ** 4 + shift
    return np.sqrt(1 - contrast**2) * np.sin(phase) + contrast * np.cos(phase)


def test_spectra_that_are_streamed_equal_those_that_are_kept(monkeypatch):
    frames, ctf = np.random.default_rng(0).normal(size=(30, 24, 24)), np.tile(CTF, (15, 1))
    scan, members = tomokit.Scan(frames=frames, ctf=ctf, pixel_size=2e-10), torch.tensor([0, 3, 4, 17, 29])
    kept = spectra.Spectra(scan, 128, torch.device("cpu"))
    monkeypatch.setattr(spectra, "KEPT_BYTES", 1)
    monkeypatch.setattr(spectra, "READ_VALUES", 4 * 24**2)
    band = kept.band(11)
    rows = spectra.Spectra(scan, 128, torch.device("cpu")).rows(members, band)
    torch.testing.assert_close(rows.values, kept.rows(members, band).values)
    np.testing.assert_allclose(rows.transfers, transfer(ctf, 2e-10, 24)[members][:, band.down, band.right], atol=2e-3)


@pytest.fixture(scope="module")
def solved(blobs, motions, seed, tmp_path_factory):
    """Strongly astigmatic particles in coloured noise, half of them with a phase plate. The last 30 are empty."""
    folder, rng, rotations = (
        tmp_path_factory.mktemp("particles"),
        np.random.default_rng(seed),
        motions["scattered"](600),
    )
    ctf = np.tile(CTF[0], (600, 1))
    ctf[:, :3], ctf[::2, 6] = rng.uniform([2e-6, 1e-6, 0], [3e-6, 2e-6, np.pi], (600, 3)), 0.5
    clean = np.fft.ifft2(np.fft.fft2(blobs.scan(rotations, seed)[1]) * transfer(ctf, 5e-10, 32)).real
    clean[-30:] = 0
    noise = rng.normal(size=clean.shape)
    frames = clean / clean.std() + 0.6 * (noise + 0.4 * np.roll(noise, 1, 1) + 0.4 * np.roll(noise, 1, 2))
    write_particles(folder / "input", tomokit.Scan(frames=frames.astype("f4"), ctf=ctf, pixel_size=5e-10))
    return tomokit.reconstruct(folder / "input.star", seed=seed, output=folder / "out"), rotations, folder


def test_particles_are_solved_and_junk_is_listed(solved, median_error):
    result, rotations, folder = solved
    assert (result.solver, result.verdict) == ("free", "reliable")
    assert median_error(result, rotations) < 2.5
    assert set(range(570, 600)) <= set(result.left_out) and len(result.left_out) < 40
    given, written = (
        starfile.read(path)["particles"] for path in (folder / "input.star", folder / "out/particles.star")
    )
    assert written[given.columns].equals(given)
    assert list(np.flatnonzero(written["rlnParticleFigureOfMerit"] <= 0.5)) == list(result.left_out)
    assert sorted(written["rlnRandomSubset"].value_counts()) == [300, 300]


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="RELION is not installed")
def test_relion_makes_our_map_from_our_table(solved):
    folder = solved[2]
    command = ["relion_reconstruct", "--i", "out/particles.star", "--o", "relion.mrc", "--ctf"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    ours, theirs = (mrcfile.read(folder / name).ravel() for name in ("out/volume.mrc", "relion.mrc"))
    assert np.corrcoef(ours, theirs)[0, 1] >= 0.98

"""`simulate` and `evaluate` as users type them."""

import json

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image

import tomokit
from tomokit.cli import main
from tomokit.simulation import PHANTOMS, phantom


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, line.split())


def save_dicom(path, levels):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.set_pixel_data(levels, "MONOCHROME2", 16)
    dataset.RescaleSlope, dataset.RescaleIntercept = 0.5, -1000
    dataset.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("slice.png", lambda path, levels: Image.fromarray(levels).save(path)),
        ("colour.PNG", lambda path, levels: Image.fromarray((levels // 16).astype(np.uint8)).convert("RGB").save(path)),
        ("slice.tif", lambda path, levels: tifffile.imwrite(path, levels.astype(">f4"))),
        ("slice.dcm", save_dicom),
    ],
)
def test_a_picture_in_any_format_gives_the_same_object(run, tmp_path, name, save):
    image = phantom("molecule", 32)
    save(tmp_path / name, (4000 * image).round().astype(np.uint16))
    assert run(f"simulate {name} -o data.h5 --size 32 --count 5").exit_code == 0
    with h5py.File("data.h5") as file:
        assert file["exchange/data"].shape == (5, 1, 32)
        np.testing.assert_allclose(file["tomokit/truth/image"], image, atol=0.01)


@pytest.mark.parametrize("size", [32, 48])
def test_a_run_from_the_true_angles_scores_well_at_any_size(run, size):
    assert run("simulate molecule -o data.h5 --size 32 --count 300 --seed 3").exit_code == 0
    tomokit.reconstruct("data.h5", "fbp", size=size, output="out", assess=False)
    scores = json.loads(run("evaluate out --truth data.h5 --json").stdout)
    assert scores["psnr"] > 30 and scores["cc"] > 0.99 and scores["d_tv"] < 0.15 and scores["angle_p90"] < 1e-3
    assert f"{scores['psnr']:.2f} dB" in run("evaluate out/result.h5 --truth data.h5").stdout
    truth = tomokit.simulate("molecule", size=32, count=300, seed=3).truth
    assert vars(tomokit.evaluate(tomokit.load_result("out"), truth)) == scores


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate chest -o data.h5", "--force"),
        ("simulate chest -o .", "name of a file"),
        ("simulate chest -o data.h5/inner.h5", "is a file"),
        ("simulate chest -o scan.tif", "scan.h5"),
        ("simulate typo.toml -o new.h5", "Did you mean 'count'"),
        ("simulate mine.toml -o mine.toml --force", "is the input"),
        ("simulate chest -o new.h5 --turn quarter", "half"),
        ("simulate empty.png -o new.h5", "empty.png"),
        ("evaluate nowhere --truth data.h5", "no result at nowhere"),
        ("evaluate data.h5 --truth data.h5", "holds no image"),
        ("evaluate result.h5 --truth result.h5", "holds no truth"),
        ("evaluate result.h5 --truth data.h5", "3 angles and the truth 5"),
    ],
)
def test_bad_input_exits_with_two_and_changes_nothing(run, tmp_path, line, message):
    tomokit.simulate("chest", size=16, count=5, output="data.h5")
    (tmp_path / "typo.toml").write_text('object = "chest"\ncuont = 3')
    (tmp_path / "mine.toml").write_text('object = "chest"')
    (tmp_path / "empty.png").touch()
    with h5py.File("result.h5", "w") as file:
        file.update(image=np.eye(16), angles=np.zeros(3), pmf=np.ones(4) / 4)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = run(line)
    assert outcome.exit_code == 2 and message in outcome.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_names_every_phantom(run):
    words = run("simulate --help").stdout.replace("-\n  ", "-")
    assert all(name in words for name in PHANTOMS)

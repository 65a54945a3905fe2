import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import tomokit
from tomokit import load_result

QUICK = "--solver fbp --angles angles.txt --set assess=false"
FILES = {"result.h5", "config.toml", "run.log", "image.tif", "image.mrc", "angles.csv", "summary.png", "report.html"}


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["run", "--help"]])
def test_help_imports_no_heavy_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "tomokit", *words]
    outcome = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in outcome.stderr.splitlines()}
    assert "click" in imported and "tomokit" in outcome.stdout
    assert not imported & {"torch", "numpy", "pydantic", "rich", "pluggy", "importlib.metadata"}


def test_a_run_writes_its_folder(cli, blobs):
    outcome = cli("run scan.npy --solver tv --angles angles.txt")
    folder = Path("runs/scan-tv")
    assert {path.name for path in folder.glob("[!.]*")} == FILES
    assert "Verdict" in outcome.stdout and str(folder / "summary.png") in outcome.stdout
    assert "writing" in outcome.stderr and "writing" not in outcome.stdout
    with h5py.File(folder / "result.h5") as file:
        assert blobs.error(file["image"][:]) < 0.03
        np.testing.assert_allclose(file["angles"][:], blobs.angles, atol=1e-5)
        assert file["pmf"].shape == file["pmf_angles"].shape and file["pmf"][:].sum() == pytest.approx(1)
        assert {"format_version", "tomokit_version", "solver", "sigma", "pixel_size", "verdict"} <= set(file.attrs)


def test_with_no_input_the_demo_is_simulated_and_kept(cli):
    assert "demo" in cli("run --solver fbp --set assess=false -o out").stderr
    with h5py.File("out/demo.h5") as file:
        assert np.corrcoef(load_result("out").image.ravel(), file["tomokit/truth/image"][:].ravel())[0, 1] > 0.98


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.npy", "missing.npy"),
        ("scan.npy --solver mach", "Did you mean 'march'?"),
        ("scan.npy --solver tv --set strenght=2", "Did you mean 'strength'?"),
        ("scan.npy --solver tv --set strength=-1", "strength"),
        ("scan.npy --set seed", "KEY=VALUE"),
        ("scan.npy --seed -1", "seed"),
        ("scan.npy --sigma nan", "sigma"),
        ("scan.npy --sigma 500", "units of the line integrals"),
        ("-o typo --resume", "no run in typo"),
        ("scan.npy --size 0", "size"),
        ("scan.npy --device tpu", "auto, cpu, cuda"),
        ("scan.npy --solver tv", "--angles"),
        ("scan.npy --solver tv --angles short.txt", "120 projections"),
        ("scan.npy --solver tv --repr pixel --projector steerable", "These do:"),
        ("scan.npy --solver glt --angles angles.txt", "no starting point"),
        ("scan.npy --angle-model fixed", "--pmf"),
        ("scan.npy --angle-model uniform --pmf angles.txt", "--pmf"),
        ("scan.npy --init nowhere", "nowhere"),
        ("scan.npy --config angles.txt", "angles.txt"),
        ("scan.npy --rows 5:9", "row"),
        ("scan.npy --workers 0", "--workers"),
        ("scan.npy scan.npy", "once"),
        ("scan.npy -o scan.npy/inner", "is a file"),
    ],
)
def test_bad_input_gets_one_message_and_touches_nothing(cli, home, words, message):
    Path("short.txt").write_text("10\n20\n30\n")
    before = set(home.iterdir())
    outcome = cli(f"run {words}", status=2)
    assert message in outcome.stderr and outcome.stderr.count("Error:") == 1
    assert set(home.iterdir()) == before


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA is present")
def test_missing_cuda_is_a_clear_error(cli):
    assert "--device cpu" in cli("run scan.npy --device cuda", status=2).stderr


def test_an_unknown_command_suggests_the_nearest(cli):
    assert "Did you mean 'simulate'?" in cli("simulat", status=2).stderr


def test_a_fault_exits_with_1_and_shows_its_traceback_only_on_request(cli, monkeypatch):
    monkeypatch.setattr("tomokit.solving.following.solve", lambda *_: 1 / 0)
    assert "ZeroDivisionError" in cli(f"run scan.npy {QUICK}", status=1).stderr
    monkeypatch.setenv("TOMOKIT_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        cli(f"run scan.npy {QUICK}")


def test_a_result_is_replaced_only_by_force(cli, contents):
    cli(f"run scan.npy {QUICK} -o out")
    before = contents(Path("out"))
    assert "--force" in cli(f"run scan.npy {QUICK} -o out --size 16", status=2).stderr
    assert "--force" in cli(f"run scan.npy {QUICK} -o out --size 16 --resume", status=2).stderr
    cli("run -o out --resume")
    cli("run missing.npy -o out --force", status=2)
    assert contents(Path("out")) == before
    cli(f"run scan.npy {QUICK} -o out --size 16 --force")
    assert load_result("out").image.shape == (16, 16)


def test_not_even_force_overwrites_the_input(cli):
    cli(f"run scan.npy {QUICK} -o out")
    assert "would change the input" in cli("run out/image.tif -o out --force", status=2).stderr


def test_config_replays_a_run_from_any_directory_and_flags_override_it(cli, monkeypatch):
    cli("run scan.npy --solver em --seed 3 --set iterations=2 --set starts=1 --set assess=false -o first")
    monkeypatch.chdir("first")
    cli("run --config config.toml -o again")
    cli("run --config config.toml --seed 4 -o other")
    assert Path("again/config.toml").read_text() == Path("config.toml").read_text()
    assert tomllib.loads(Path("other/config.toml").read_text())["solver"]["iterations"] == 2
    np.testing.assert_array_equal(load_result("again").image, load_result(".").image)
    assert not np.array_equal(load_result("other").image, load_result(".").image)


def test_the_command_and_python_agree(cli, blobs):
    cli(f"run scan.npy {QUICK} -o out")
    result = tomokit.reconstruct(blobs.sinogram(), "fbp", angles=blobs.angles, assess=False)
    np.testing.assert_allclose(result.image, load_result("out").image, atol=1e-5)


def test_exported_angles_can_be_given_again(cli):
    cli(f"run scan.npy {QUICK} -o first")
    cli("run scan.npy --solver fbp --angles first/angles.csv --set assess=false -o second")
    np.testing.assert_allclose(load_result("second").angles, load_result("first").angles, atol=1e-5)


def test_rows_picks_a_range_of_a_stack(cli, blobs):
    np.save("stack.npy", blobs.stack(6))
    cli(f"run stack.npy {QUICK} --rows 2:5 -o out")
    volume = load_result("out").volume
    assert volume.shape == (3, 32, 32)
    assert max(blobs.error(volume[row], 1 + (row + 2) / 6) for row in range(3)) < 0.1
    cli(f"run stack.npy {QUICK} --rows 2 -o out --force")
    assert {path.name for path in Path("out").glob("[!.]*")} == FILES


def test_a_batch_goes_on_past_a_bad_input_and_resumes(cli, blobs):
    for name, factor in (("a", 1), ("b", 2)):
        Path(name).mkdir()
        np.save(f"{name}/scan.npy", factor * blobs.sinogram())
    line = f"run a/scan.npy late.npy b/scan.npy {QUICK} -o out"
    assert "1 of 3" in cli(line, status=2).stderr
    np.testing.assert_allclose(load_result("out/b-scan.npy").image, 2 * load_result("out/a-scan.npy").image, atol=1e-4)
    np.save("late.npy", blobs.sinogram())
    written = Path("out/a-scan.npy/result.h5").stat().st_mtime_ns
    cli(line, status=2)
    assert len(cli(f"{line} --resume").stdout.splitlines()) == 3
    assert Path("out/a-scan.npy/result.h5").stat().st_mtime_ns == written


def test_info_describes_the_scan_and_follows_options(cli, blobs):
    np.save("stack.npy", blobs.stack(6))
    text = cli("info stack.npy --size 20").stdout
    assert "32 columns × 6 rows" in text and "a volume of 6 slices of 20 × 20" in text


def test_convert_keeps_the_data_and_stores_the_angles(cli, blobs):
    cli("convert scan.npy --angles angles.txt -o scan.h5")
    with h5py.File("scan.h5") as file:
        np.testing.assert_array_equal(file["exchange/data"][:, 0], blobs.sinogram())
        np.testing.assert_allclose(file["exchange/theta"][:], np.degrees(blobs.angles))
    assert "--force" in cli("convert scan.npy -o scan.h5", status=2).stderr
    assert "is the input" in cli("convert scan.h5 -o scan.h5 --force", status=2).stderr


def test_plugins_lists_parts_with_origins_and_options_with_defaults(cli):
    listing = cli("plugins").stdout
    assert all(word in listing for word in ("Solvers", "march", "tomokit_bessel", "Readers"))
    assert "filter = ramp    (ramp | shepp-logan | hann)" in cli("plugins fbp").stdout
    assert "restarts = 1" in cli("plugins run").stdout
    assert "Did you mean 'pixel'?" in cli("plugins pixels", status=2).stderr

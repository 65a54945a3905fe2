"""Other systems' terminals, file names and locks, as far as they can be imitated here."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from tomokit import load_result, reconstruct

QUICK = "--solver fbp --angles angles.txt --set assess=false"


def test_a_run_prints_in_any_code_page(home):
    command = [sys.executable, "-m", "tomokit", "run", "scan.npy", "-o", "出力", "--verbose", *QUICK.split()]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "TOMOKIT_KERNELS": "torch"}
    done = subprocess.run(command, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "Noise: sigma = " in done.stdout.decode("cp1252")
    for text in done.stdout, Path("出力/run.log").read_bytes():
        assert b"in their slower torch form, as TOMOKIT_KERNELS is torch" in text


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems allow only Unicode names.")
def test_names_that_are_not_utf_8(cli, blobs):
    name = os.fsdecode(b"caf\xe9")
    Path(name).mkdir()
    np.savez(f"{name}/{name}.npz", data=blobs.sinogram())
    Path("angles.txt").rename(f"{name}.txt")
    assert "caf\\xe9.npz" in cli(f"info {name}/{name}.npz").output
    cli(f"run {name}/{name}.npz {QUICK.replace('angles.txt', f'{name}.txt')}")
    (folder,) = Path("runs").iterdir()
    cli(f"run --config {folder}/config.toml -o again")
    assert blobs.error(load_result("again").image) < 0.3
    np.testing.assert_array_equal(load_result(folder).image, load_result("again").image)


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such name.")
def test_a_name_forges_no_line_in_the_log(home, blobs):
    with h5py.File("a\nVerdict: reliable.h5", "w") as file:
        file["b\rVerdict: reliable\x1b[2J/data"] = blobs.sinogram()
    result = reconstruct("a\nVerdict: reliable.h5", "fbp", angles=blobs.angles, assess=False, output="out")
    lines = Path("out/run.log").read_text(encoding="utf-8").splitlines()
    assert all(line[:4].isdigit() and line.isprintable() for line in lines)
    assert sum("Verdict: reliable" in line for line in lines) == 2 and all(map(str.isprintable, result.notes))


@pytest.mark.parametrize("held", ["angles.csv", "result.h5"])
def test_a_file_that_another_program_holds_costs_nothing(held, cli, monkeypatch):
    def outputs():
        paths = [path for path in Path("out").iterdir() if path.name not in ("run.log", ".lock")]
        return {path.name: path.read_bytes() for path in paths if path.is_file() and "checkpoint" not in path.name}

    def unless_held(change):
        def changed(*paths, **keywords):
            if Path("out", held) in map(Path, paths):
                raise PermissionError(errno.EACCES, "It is being used by another process", str(paths[0]))
            return change(*paths, **keywords)

        return changed

    cli(f"run scan.npy {QUICK} -o out")
    before = outputs()
    with monkeypatch.context() as patch:
        for name in "replace", "rename", "unlink":
            patch.setattr(os, name, unless_held(getattr(os, name)))
        message = cli(f"run scan.npy {QUICK} -o out --size 20 --force", status=1).stderr
    assert held in message and "--resume" in message and outputs() == before
    cli("run -o out --resume")
    assert load_result("out").image.shape == (20, 20) and outputs().keys() == before.keys()
    assert not any(path.is_dir() for path in Path("out").iterdir())


def test_a_result_loads_while_h5py_has_it_open(cli):
    cli(f"run scan.npy {QUICK} -o out")
    with h5py.File("out/result.h5") as file:
        np.testing.assert_array_equal(load_result("out").image, file["image"])


def test_plugins_says_which_form_of_the_kernels_runs(cli, monkeypatch):
    monkeypatch.setenv("TOMOKIT_KERNELS", "torch")
    listing = " ".join(cli("plugins").output.split())
    assert "ragged" in listing and "torch form, as TOMOKIT_KERNELS is torch" in listing

"""The example plugin, installed by pip and used from the command line."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tomokit

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "plugins" / "example"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with the example installed in a folder of its own."""
    folder = tmp_path_factory.mktemp("example")
    paths = filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}

    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stdout + finished.stderr
        return finished.stdout

    run("-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", "site", EXAMPLE)
    return run


def test_its_parts_run_from_the_command_line(python, tmp_path, seed):
    scan, truth = tomokit.simulate("demo", size=32, count=400, snr=1000, distribution="uniform", seed=seed)
    np.save(tmp_path / "scan.npy", scan.frames[:, 0])
    arguments = ["run", tmp_path / "scan.npy", "-o", tmp_path / "out", "--solver", "match", "--repr", "cosine"]
    python("-c", "from tomokit.cli import main; main()", *arguments, "--set", "rounds=4", "--set", "band_limit=0.4")
    result = tomokit.load_result(tmp_path / "out")
    assert result.solver == "match"
    assert tomokit.evaluate(result, truth).psnr > 22


def test_its_own_tests_pass(python):
    assert "3 passed" in python("-m", "pytest", "-p", "no:cacheprovider", EXAMPLE / "tests")


def test_the_tutorial_shows_its_files_as_they_are():
    blocks = re.findall(r"```.*\n((?s:.*?))```", (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8"))
    for path in EXAMPLE / "pyproject.toml", EXAMPLE / "src" / "tomokit_example" / "__init__.py":
        assert path.read_text(encoding="utf-8") in blocks, path.name

import shlex
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import tomokit
from tomokit.cli import main
from tomokit_filament.simulation import simulate_filament

# x, y and width as shares of the image's width, and height.
BLOBS = [(0.2, 0.05, 0.06, 1.0), (-0.15, 0.18, 0.08, 0.7), (-0.05, -0.2, 0.05, 0.9), (0.0, 0.0, 0.12, 0.5)]


@dataclass
class Blobs:
    """Gaussians, whose projections have a closed form."""

    size: int = 32
    count: int = 120

    @property
    def angles(self):
        return np.random.default_rng(1).uniform(0, 2 * np.pi, self.count)

    @property
    def axis(self):
        return (np.arange(self.size) - (self.size - 1) / 2) / self.size

    @property
    def image(self):
        x, y = self.axis[None], -self.axis[:, None]
        return sum(height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * s**2)) for a, b, s, height in BLOBS)

    def sinogram(self, shifts=0.0):
        t, theta = self.axis - np.reshape(shifts, (-1, 1)) / self.size, self.angles[:, None]
        return sum(
            self.size
            * height
            * s
            * np.sqrt(2 * np.pi)
            * np.exp(-((t - a * np.cos(theta) - b * np.sin(theta)) ** 2) / (2 * s**2))
            for a, b, s, height in BLOBS
        ).astype(np.float32)

    def stack(self, rows):
        """Row r is (1 + r/rows) times the sinogram."""
        return self.sinogram()[:, None] * (1 + np.arange(rows, dtype=np.float32) / rows)[:, None]

    def error(self, image, factor=1):
        return np.linalg.norm(image - factor * self.image) / np.linalg.norm(factor * self.image)


class Echo(tomokit.Solver):
    """Returns the angles that it starts from, and keeps what it was given."""

    name = "echo"
    takes_start = True

    def run(self, problem, start, monitor):
        self.problem, self.start = problem, start
        return tomokit.Estimate(angles=start.angles, shifts=start.shifts)


class Drunk(tomokit.Solver):
    """A resumable random walk of the angles."""

    name = "drunk"
    steps_taken = 0

    def run(self, problem, start, monitor):
        angles, first = torch.zeros(len(problem.layers)), 0
        if state := monitor.resumed():
            angles, first = state["angles"], int(state["step"])
            problem.generator.set_state(state["generator"])
        for step in range(first + 1, 11):
            angles = angles + torch.randn(len(angles), generator=problem.generator)
            self.steps_taken += 1
            monitor.progress(step / 10, "walking", angles.square().mean())
            state = {"angles": angles, "step": torch.tensor(step), "generator": problem.generator.get_state()}
            monitor.checkpoint(state.copy)
        return tomokit.Estimate(angles=angles, image=torch.ones(2 * [problem.layers.shape[-1]]))


@pytest.fixture
def blobs():
    return Blobs()


@pytest.fixture
def echo():
    return Echo()


@pytest.fixture
def drunk():
    return Drunk()


@pytest.fixture
def home(tmp_path, monkeypatch, blobs):
    """A working directory that holds scan.npy and angles.txt."""
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", blobs.sinogram())
    np.savetxt("angles.txt", np.degrees(blobs.angles), header="degrees")
    return tmp_path


@pytest.fixture
def cli(home):
    def invoke(line, status=0):
        outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    return invoke


@pytest.fixture
def contents():
    """Every file under a folder, with its bytes."""
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="session", params=["instrument", "stack", "classes", "filament"])
def kind_of_scan(request, tmp_path_factory, seed):
    """A tiny input that takes one of the longer ways through a run, and options that keep it brief."""
    folder, small = tmp_path_factory.mktemp(request.param), {"size": 24, "count": 200, "snr": 100, "seed": seed}
    options = {"effort": 0.1, "seed": seed, "symmetry": 1, "classes": 1}
    if request.param == "filament":
        filament = simulate_filament(box=56, pixel_size=5.0, crossover=600.0, count=6, seed=seed)
        return filament.save(folder), options | {"workflow": "filament", "effort": 0.05}
    if request.param == "instrument":
        frames = tomokit.simulate({"object": "demo", "fan_degrees": 12, "hardening": 0.5, **small}).scan.frames[:]
        options |= {"beam": "fan", "fan_degrees": 12, "noise": "coloured"}
    elif request.param == "stack":
        recipe = small | {"object": "ellipsoids", "size": 20, "count": 40, "wobble_degrees": 2}
        frames, options = tomokit.simulate(recipe).scan.frames[:], options | {"beam": "parallel"}
    else:
        frames = np.concatenate([tomokit.simulate(name, **small).scan.frames[:] for name in ("demo", "molecule")])
        options |= {"classes": 2, "assess": False, "drift": "off", "outliers": "off"}
    np.save(folder / "scan.npy", frames)
    return folder / "scan.npy", options

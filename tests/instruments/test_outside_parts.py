"""The beam and the noise model that docs/parts/instrument.md teaches hold to the final image, at another size."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

import tomokit

WIDTH, DEGREES = 48, 25
BLOBS = [(-7, 2, 4, 1.0), (10, 7, 2.4, 0.9), (4, -12, 2.6, 0.6), (-2, 14, 2, 0.7)]  # x, y, deviation, height
ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 400)
COLUMNS = np.arange(WIDTH) - (WIDTH - 1) / 2


@pytest.fixture(scope="module")
def taught():
    page = (Path(__file__).parents[2] / "docs/parts/instrument.md").read_text(encoding="utf-8")
    namespace = {"__name__": "outside"}
    for code in re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if re.search(r"class \w+\(tomokit\.(Beam|NoiseModel)\)", code):
            exec(code, namespace)
    return namespace


def traced():
    """Each ray leaves the source, at −D·(−sin β, cos β), turned by u/D from the line to the axis."""
    distance = WIDTH / 2 / math.radians(DEGREES)
    source = -distance * 1j * np.exp(1j * ANGLES)[:, None]
    directions = -source / distance * np.exp(-1j * COLUMNS / distance)
    misses = [(((x + 1j * y - source) / directions).imag, s, h) for x, y, s, h in BLOBS]
    return sum(h * s * math.sqrt(2 * math.pi) * np.exp(-(miss**2) / (2 * s**2)) for miss, s, h in misses)


def error(data, size, solver="tv", **arguments):
    result = tomokit.reconstruct(data, solver, angles=ANGLES, size=size, assess=False, **arguments)
    axis = (np.arange(size) - (size - 1) / 2) * WIDTH / size
    image = sum(h * np.exp(-((axis - x) ** 2 + (axis[:, None] + y) ** 2) / (2 * s**2)) for x, y, s, h in BLOBS)
    return np.linalg.norm(result.image / result.pixel_size - image) / np.linalg.norm(image)


@pytest.mark.parametrize(("solver", "size"), [("tv", 32), ("tv", 72), ("fbp", 72)])
def test_a_curved_detector(solver, size, taught):
    assert error(traced(), size, solver, beam=taught["Curved"], options={"beam.arc_degrees": DEGREES}) < 0.015
    assert error(traced(), size, solver, beam="fan", options={"beam.fan_degrees": DEGREES}) > 0.025


@pytest.mark.parametrize("size", [32, 72])
def test_noise_that_differs_between_columns(size, taught):
    class OneSided(taught["Vignetted"]):
        """The noise grows on one side alone, so the opposite views make up for it."""

        def _squares(self, positions):
            return (4 * positions / WIDTH).clamp(0, 1)

    data = np.random.default_rng(1).normal(traced(), 0.2 * np.exp(2.5 * (4 * COLUMNS / WIDTH).clip(0, 1)))
    beam = {"beam": taught["Curved"], "options": {"beam.arc_degrees": DEGREES}}
    assert error(data, size, noise=OneSided, **beam) < 0.7 * error(data, size, noise="white", **beam)

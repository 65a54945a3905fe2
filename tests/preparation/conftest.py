import numpy as np
import pytest

from tomokit.preparation import PrepareOptions, prepare
from tomokit.reading import read

# Density, centre (x, y), half-axes and tilt, in units of the object's radius.
ELLIPSES = [
    (1.0, 0.0, 0.0, 0.95, 0.7, 0.3),
    (-0.6, -0.35, 0.1, 0.3, 0.4, 0.0),
    (1.5, 0.45, -0.1, 0.2, 0.12, 1.0),
    (0.8, 0.1, 0.4, 0.1, 0.15, 2.0),
]


def ellipses(angles, width, radius, shifts=0.0, parts=ELLIPSES):
    """The closed-form line integrals, averaged exactly over each detector pixel. They peak near 2."""
    angles = np.asarray(angles)[:, None]
    borders = (np.arange(width + 1) - width / 2 - np.reshape(shifts, (-1, 1))) / radius
    total = 0
    for density, x, y, a, b, tilt in parts:
        reach = np.hypot(a * np.cos(angles - tilt), b * np.sin(angles - tilt))
        u = ((borders - x * np.cos(angles) - y * np.sin(angles)) / reach).clip(-1, 1)
        total = total + density * a * b * np.diff(u * np.sqrt(1 - u**2) + np.arcsin(u)) * radius
    return total


@pytest.fixture(scope="session")
def project():
    return ellipses


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def angles(rng):
    return rng.uniform(0, np.pi, 400)


@pytest.fixture
def clean(angles):
    return ellipses(angles, 100, 38)


@pytest.fixture(scope="session")
def prepared():
    return lambda source, **options: prepare(read(source), PrepareOptions(**options))

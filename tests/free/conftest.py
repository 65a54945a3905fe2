"""Gaussian blobs, whose projections and transforms are known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tomokit.metrics.volumes import rotation_errors


@dataclass
class Blobs:
    """In pixels, and in a geometry's coordinates."""

    centres: np.ndarray
    masses: np.ndarray
    width: float = 1.1

    @classmethod
    def random(cls, seed, count=16, reach=9.0):
        rng = np.random.default_rng(seed)
        directions = Rotation.random(count, rng).apply([0, 0, 1])
        return cls(directions * reach * np.cbrt(rng.uniform(0.1, 1, (count, 1))), rng.uniform(5, 15, count))

    def _profiles(self, places, size):
        distances = np.arange(size) - (size - 1) / 2 - places[..., None]
        return np.exp(-((distances / self.width) ** 2) / 2) / (self.width * np.sqrt(2 * np.pi))

    def volume(self, size):
        x, y, z = self._profiles(self.centres.T * [[1], [-1], [-1]], size)
        return np.einsum("b,bi,bj,bk->ijk", self.masses, z, y, x, optimize=True)

    def frames(self, rotations, shifts, shape=(32, 32)):
        right, _, top = np.einsum("lij,bj->ilb", rotations, self.centres)
        rows, columns = self._profiles(shifts[:, 1:] - top, shape[0]), self._profiles(shifts[:, :1] + right, shape[1])
        return (rows * self.masses[:, None]).swapaxes(1, 2) @ columns

    def scan(self, rotations, seed, snr=10.0, shake=1.5, shape=(32, 32)):
        """Noisy frames, and the clean ones."""
        rng = np.random.default_rng(seed)
        clean = self.frames(rotations, rng.uniform(-shake, shake, (len(rotations), 2)), shape)
        return (clean + np.sqrt(clean.var() / snr) * rng.normal(size=clean.shape)).astype("f4"), clean


@pytest.fixture(scope="session")
def blobs(seed):
    return Blobs.random(seed)


@pytest.fixture(scope="session")
def other_blobs(seed):
    return Blobs.random(seed + 1000)


@pytest.fixture(scope="session")
def median_error():
    def measure(found, true):
        found = found.geometry.rotations if hasattr(found, "geometry") else found
        return np.median(rotation_errors(np.asarray(found, float), true)[0])

    return measure


@pytest.fixture(scope="session")
def motions(seed):
    """So many rotations of each kind."""

    def about_axis(count, lean=0.0, slant=0.0, wobble=0.0, span=360.0, ordered=False):
        rng = np.random.default_rng(seed)
        angles = np.linspace(0, span, count) if ordered else rng.uniform(0, span, count)
        sway = wobble * rng.normal(size=(count, 2)) + [lean, slant]
        return Rotation.from_euler("zxy", np.c_[angles, sway], degrees=True).as_matrix()

    def tumbling(count):
        """Three steady spins, one within the other."""
        return Rotation.from_euler("zxz", np.arange(count)[:, None] * [4.1, 2.3, 1.2], degrees=True).as_matrix()

    def scattered(count):
        return Rotation.random(count, np.random.default_rng(seed)).as_matrix()

    return {"axis": about_axis, "tumbling": tumbling, "scattered": scattered}

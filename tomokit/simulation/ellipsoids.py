"""A solid object made of ellipsoids, whose integral along any ray is known in closed form.

Points are (x, y, z) in pixels, with z upwards along the axis. Pixels and voxels are means over finer samples.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from tomokit.geometry import Geometry

NAME = "ellipsoids"

INCLUSIONS = 36
SAMPLES = 2
"""Along each side of a pixel or voxel."""


@dataclass(frozen=True)
class Ellipsoids:
    """K ellipsoids, whose densities add where they overlap."""

    densities: NDArray[np.float64]

    centres: NDArray[np.float64]
    """(K, 3)"""

    axes: NDArray[np.float64]
    """(K, 3, 3): the columns are the semi-axes."""

    @classmethod
    def random(cls, size: int, seed: int) -> Self:
        """A faint body with denser inclusions, within a ball of diameter 0.8·size, so that any slant shows it whole."""
        rng = np.random.default_rng(seed)
        directions = rng.normal(size=(INCLUSIONS, 3))
        distances = 0.3 * np.cbrt(rng.random((INCLUSIONS, 1)))
        centres = np.vstack([np.zeros(3), directions * distances / np.linalg.norm(directions, axis=1, keepdims=True)])
        radii = np.vstack([[0.36, 0.27, 0.32], rng.uniform(0.025, 0.09, (INCLUSIONS, 3))])
        turns = Rotation.from_quat(rng.normal(size=(INCLUSIONS + 1, 4))).as_matrix()
        return cls(np.append(0.2, rng.uniform(0.1, 0.5, INCLUSIONS)), size * centres, size * turns * radii[:, None])

    def volume(self, slices: int, size: int) -> NDArray[np.float32]:
        """(slices, size, size)."""
        volume = np.zeros((slices, size, size), np.float32)
        for density, centre, axes in zip(self.densities, self.centres, self.axes, strict=True):
            (x, y, z), reach, to_ball = centre, np.linalg.norm(axes, axis=1), np.linalg.inv(axes)
            (rows, down), (columns, right) = _window(size, -y, reach[1]), _window(size, x, reach[0])
            across = to_ball[:, :1, None] * (right - x) - to_ball[:, 1:2, None] * (down[:, None] + y)
            chosen, depths = _window(slices, -z, reach[2])
            for index, depth in enumerate(depths):
                inside = np.square(across - to_ball[:, 2:, None] * (depth + z)).sum(0) < 1
                volume[chosen.start + index // SAMPLES, rows, columns] += density * _binned(inside) / SAMPLES
        return volume

    def frames(self, geometry: Geometry, shape: tuple[int, int]) -> NDArray[np.float32]:
        """(L, rows, columns): the line integrals."""
        frames = np.zeros((len(geometry), *shape), np.float32)
        for index, frame in enumerate(frames):
            self._add_shadows(frame, geometry[index])
        return frames

    def _add_shadows(self, frame: NDArray[np.float32], pose: Geometry) -> None:
        # Seen from the source, x is to the right, y ahead and z up.
        to_view, (across, down), scale = pose.rotations[0].numpy(), pose.shifts[0].tolist(), pose.scales.item()
        shape, distance = frame.shape, pose.source_distance
        for density, centre, axes in zip(self.densities, self.centres @ to_view.T, to_view @ self.axes, strict=True):
            reach, to_ball = np.linalg.norm(axes, axis=1), np.linalg.inv(axes)
            corners = centre + reach * [[-1], [1]]
            shadow = scale * corners[:, None] / (1 + corners[:, 1:2] / distance)
            middle, half = (shadow.max((0, 1)) + shadow.min((0, 1))) / 2, np.ptp(shadow, axis=(0, 1)) / 2
            rows, below = _window(shape[0], down - middle[2], half[2])
            columns, right = _window(shape[1], across + middle[0], half[0])
            u, v = (right - across) / scale, (down - below[:, None]) / scale
            # The ray (u, 0, v) + t·(u/D, 1, v/D), where the ellipsoid is the unit ball: |point + t·step| = 1.
            pixel = to_ball[:, :1, None] * u + to_ball[:, 2:, None] * v
            point, step = pixel - (to_ball @ centre)[:, None, None], pixel / distance + to_ball[:, 1:2, None]
            a, b, c = (step * step).sum(0), (point * step).sum(0), (point * point).sum(0) - 1
            chords = 2 * np.sqrt((b * b - a * c).clip(0) * (1 + (u * u + v * v) / distance**2)) / a
            frame[rows, columns] += density * _binned(chords)


def _window(count: int, middle: float, reach: float) -> tuple[slice, NDArray[np.float64]]:
    """Those of `count` centred pixels that lie within `reach` of `middle`, and the places of their samples."""
    first = min(count, max(0, math.floor(count / 2 + middle - reach)))
    stop = max(first, min(count, math.ceil(count / 2 + middle + reach)))
    return slice(first, stop), (np.arange(first * SAMPLES, stop * SAMPLES) + 0.5) / SAMPLES - count / 2


def _binned(samples: NDArray[np.float64]) -> NDArray[np.float64]:
    rows, columns = samples.shape
    return samples.reshape(rows // SAMPLES, SAMPLES, columns // SAMPLES, SAMPLES).sum(1).sum(2) / SAMPLES**2

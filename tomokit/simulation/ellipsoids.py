"""A solid object made of ellipsoids, whose integral along any ray is known in closed form.

Points are (x, y, z) in pixels, with z upwards along the axis. Pixels and voxels are means over finer samples.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import avg_pool2d

from tomokit.geometry import Geometry

INCLUSIONS = 36
SAMPLES = 2
"""Along each side of a pixel or voxel."""

BATCH_SHADOWS, BATCH_PIXELS = 2**15, 2**16
"""How much is computed at once, to stay in the cache."""

BOX_STEP = 2
"""The sides of a shadow's box are multiples of this, so that few sizes occur."""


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
        frames = np.empty((len(geometry), *shape), np.float32)
        count = max(1, min(BATCH_SHADOWS // len(self.densities), 8 * BATCH_PIXELS // math.prod(shape)))
        for first in range(0, len(geometry), count):
            frames[first : first + count] = self._shadows(geometry[first : first + count], shape).numpy()
        return frames

    def _shadows(self, poses: Geometry, shape: tuple[int, int]) -> Tensor:
        """Each ellipsoid's chords are found within a box around its shadow, and boxes of one size together."""
        # Seen from the source, x is to the right, y ahead and z up.
        to_view, curvature = poses.rotations.double()[:, None], 1 / poses.source_distance
        centres = (to_view @ torch.from_numpy(self.centres)[..., None])[..., 0]
        reach = (to_view @ torch.from_numpy(self.axes)).norm(dim=-1)
        corners = torch.stack([centres - reach, centres + reach])
        # The frame's pixel (row, column) lies at (v, u) = (row, column)·pitch + origin.
        sides, pitch = torch.tensor(shape), torch.tensor([-1.0, 1.0]) / poses.scales.double()[:, None]
        origin = -((sides - 1) / 2 + poses.shifts.double().flip(1)) * pitch
        shadow = corners[:, None, ..., [2, 0]] / (1 + curvature * corners[..., 1:2]).clamp_min(1e-9)
        low, high = ((shadow.flatten(0, 1) - origin[:, None]) / pitch[:, None]).aminmax(dim=0)
        first, stop = (low + 0.5).floor().clamp_min(0), (high + 0.5).ceil().minimum(sides)
        frame, which = (stop > first).all(-1).nonzero().T
        boxes = ((stop - first)[frame, which] / BOX_STEP).ceil().mul(BOX_STEP).minimum(sides).long()
        first = first[frame, which].long().minimum(sides - boxes)

        to_ball = torch.from_numpy(np.linalg.inv(self.axes))[which] @ to_view[frame, 0].mT
        squared, discriminant = _ray_forms(to_ball, centres[frame, which], curvature)
        densities = torch.from_numpy(self.densities)[which]
        sums = centres.new_zeros(len(poses), *shape)
        kinds = boxes[:, 0] * (shape[1] + 1) + boxes[:, 1]
        for kind in kinds.unique().tolist():
            height, width = divmod(kind, shape[1] + 1)
            rows, columns = ((torch.arange(side * SAMPLES) + 0.5) / SAMPLES - 0.5 for side in (height, width))
            box = torch.arange(height)[:, None] * shape[1] + torch.arange(width)
            for some in (kinds == kind).nonzero()[:, 0].split(max(1, BATCH_PIXELS // (height * width))):
                step, (top, left) = pitch[frame[some]], first[some].T
                corner = origin[frame[some]] + first[some] * step
                v, u = corner[:, :1] + rows * step[:, :1], corner[:, 1:] + columns * step[:, 1:]
                chords = (
                    _quadratic(discriminant[some], v, u).clamp_min_(0).sqrt_().div_(_quadratic(squared[some], v, u))
                )
                chords = avg_pool2d(chords, SAMPLES).mul_(2 * densities[some, None, None])
                cells = ((frame[some] * shape[0] + top) * shape[1] + left)[:, None, None] + box
                sums.view(-1).scatter_add_(0, cells.flatten(), chords.flatten())
        v, u = (origin[:, side, None] + torch.arange(shape[side]) * pitch[:, side, None] for side in (0, 1))
        return sums * (1 + curvature**2 * (v[:, :, None].square() + u[:, None].square())).sqrt()


def _ray_forms(to_ball: Tensor, centres: Tensor, curvature: float) -> tuple[Tensor, Tensor]:
    """Two quadratic forms (K, 3, 3) in (1, v, u), for the ray (u, 0, v) + t·(κu, 1, κv).

    Where the ellipsoid is the unit ball, the ray is point + t·step. It is inside for a range of t that is
    2·√(|step|² − |point × step|²) / |step|² long. The forms are |step|² and what stands under the root.
    """
    (right, ahead, up), centre = to_ball.unbind(2), (to_ball @ centres[..., None])[..., 0]
    step, towards = torch.stack([ahead, curvature * up, curvature * right], 1), ahead + curvature * centre
    cross = torch.stack([ahead.cross(centre, 1), up.cross(towards, 1), right.cross(towards, 1)], 1)
    return step @ step.mT, step @ step.mT - cross @ cross.mT


def _quadratic(forms: Tensor, v: Tensor, u: Tensor) -> Tensor:
    """(K, rows, columns): the forms' values at v (K, rows) and u (K, columns)."""
    (one, with_v, with_u), (_, in_v, mixed), (_, _, in_u) = forms.permute(1, 2, 0)[..., None]
    values = (one + v * (2 * with_v + v * in_v))[..., None] + (u * u * in_u)[:, None]
    return values.addcmul_(2 * (with_u + v * mixed)[..., None], u[:, None])


def _window(count: int, middle: float, reach: float) -> tuple[slice, NDArray[np.float64]]:
    """Those of `count` centred pixels that lie within `reach` of `middle`, and the places of their samples."""
    first = min(count, max(0, math.floor(count / 2 + middle - reach)))
    stop = max(first, min(count, math.ceil(count / 2 + middle + reach)))
    return slice(first, stop), (np.arange(first * SAMPLES, stop * SAMPLES) + 0.5) / SAMPLES - count / 2


def _binned(samples: NDArray[np.float64]) -> NDArray[np.float64]:
    rows, columns = samples.shape
    return samples.reshape(rows // SAMPLES, SAMPLES, columns // SAMPLES, SAMPLES).sum(1).sum(2) / SAMPLES**2

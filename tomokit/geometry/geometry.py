"""Where each frame was taken from."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.errors import InputError


@dataclass(frozen=True, eq=False)
class Geometry:
    """The poses of L frames, and the beam. The tensors are float32, and NaN for a frame that was left out.

    A point p of the volume has the coordinates (u, w, v) = rotation·p. It appears at scale·(u, −v)/(1 + w/D) + shift,
    in columns and rows from the frame's centre, where D is the source's distance.
    """

    rotations: Tensor
    """(L, 3, 3). A matrix's rows are the frame's right, the beam's direction and the frame's top. Coordinates run
    from the volume's centre towards its higher columns, lower rows and lower slices."""

    shifts: Tensor
    """(L, 2): where the volume's centre is projected, in pixels towards higher columns and higher rows."""

    scales: Tensor
    """(L,): the magnification of the frame's content about that point. It leaves the values as they are."""

    source_distance: float = math.inf
    """In pixels from the volume's centre, against the beam's direction. A negative one puts the source opposite."""

    planar: bool = False
    """Whether the frames are the rows of a sinogram, and the volume is one image. Only `to_astra` heeds it."""

    def __post_init__(self) -> None:
        shapes = [tuple(values.shape) for values in (self.rotations, self.shifts, self.scales)]
        if len(shapes[2]) != 1 or shapes[:2] != [(*shapes[2], 3, 3), (*shapes[2], 2)]:
            raise InputError(f"A geometry needs rotations (L, 3, 3), shifts (L, 2) and scales (L,), not {shapes}.")
        if not abs(self.source_distance) > 0:
            raise InputError(f"A source cannot be {self.source_distance} pixels away. Give math.inf for parallel rays.")

    @classmethod
    def about_axis(
        cls,
        angles: Tensor,
        *,
        across: Tensor | float = 0.0,
        down: Tensor | float = 0.0,
        slants: Tensor | float = 0.0,
        nods: Tensor | float = 0.0,
        scales: Tensor | float = 1.0,
        source_distance: float = math.inf,
        dtype: torch.dtype = torch.float32,
    ) -> Self:
        """From the coordinates that `Poses` describes. Each is one number for all frames, or (L,) like `angles`.

        Projectors take float32. A simulation asks for the `dtype` float64.
        """
        angles = torch.as_tensor(angles)
        given = [
            torch.as_tensor(values, dtype=dtype, device=angles.device)
            for values in (across, down, slants, nods, scales)
        ]
        if angles.ndim != 1 or any(values.shape not in ((), angles.shape) for values in given):
            shapes = [tuple(values.shape) for values in (angles, *given)]
            raise InputError(f"Give angles (L,), and of the rest one number or (L,) each. The shapes are {shapes}.")
        across, down, slants, nods, scales = (values.expand(len(angles)) for values in given)
        right, level, upright = (vectors.to(dtype) for vectors in _turned(angles))
        cos, sin = nods.cos()[:, None], nods.sin()[:, None]
        beam, top = cos * level - sin * upright, cos * upright + sin * level
        cos, sin = slants.cos()[:, None], slants.sin()[:, None]
        rotations = torch.stack([cos * right - sin * top, beam, cos * top + sin * right], 1)
        return cls(rotations, torch.stack([across, down], 1), scales.clone(), float(source_distance))

    @property
    def angles(self) -> Tensor:
        """(L,) radians about the volume's axis, within [0, 2π)."""
        angles = torch.atan2(-self.rotations[:, 1, 0], self.rotations[:, 1, 1]) % math.tau
        return angles.masked_fill(angles >= math.tau, 0)  # Rounding takes a tiny negative angle there.

    @property
    def nods(self) -> Tensor:
        """(L,) radians within ±π/2: the axis's tilt out of the frame's plane, with its top against the beam."""
        return torch.atan2(-self.rotations[:, 1, 2], self.rotations[:, 1, :2].norm(dim=1))

    @property
    def slants(self) -> Tensor:
        """(L,) radians within ±π: the rotation in the frame's plane, anticlockwise with row 0 on top."""
        # Taken relative to `angles`, so that the three give back the rotation even for a view along the axis.
        cos, _, sin = (self.rotations * _turned(self.angles)[0][:, None]).sum(2).unbind(1)
        return torch.atan2(sin, cos)

    @property
    def across(self) -> Tensor:
        """(L,) pixels towards higher columns."""
        return self.shifts[:, 0]

    @property
    def down(self) -> Tensor:
        """(L,) pixels towards higher rows."""
        return self.shifts[:, 1]

    def __len__(self) -> int:
        return len(self.scales)

    def __getitem__(self, index: int | slice | list[int] | Tensor) -> Self:
        """The geometry of some of the frames."""
        rotations, shifts = self.rotations[index].reshape(-1, 3, 3), self.shifts[index].reshape(-1, 2)
        return replace(self, rotations=rotations, shifts=shifts, scales=self.scales[index].reshape(-1))

    def zoomed(self, ratio: float) -> Self:
        """The same for frames and a volume that are sampled `ratio` times as finely."""
        return replace(self, shifts=self.shifts * ratio, source_distance=self.source_distance * ratio)

    def to_astra(self) -> NDArray[np.float64]:
        """ASTRA's vectors, in units of one voxel, for an image or a volume and its frames as they are stored.

        A planar geometry gives (L, 6), for `parallel_vec` or, if the source's distance is finite, `fanflat_vec`.
        Any other gives (L, 12), for `parallel3d_vec` or `cone_vec`. The detector passes through the volume's centre.
        """
        right, beam, top = self.rotations.detach().double().unbind(1)
        column, row = right / self.scales[:, None], -top / self.scales[:, None]
        centre = -self.across[:, None] * column - self.down[:, None] * row
        source = -beam if math.isinf(self.source_distance) else -self.source_distance * beam
        vectors = torch.stack([source, centre, column, row], 1).detach().cpu().numpy()
        # ASTRA's y falls with the row in 2D, as ours does. In 3D, y rises with the row and z with the slice.
        return vectors[:, :3, :2].reshape(-1, 6) if self.planar else (vectors * [1, -1, -1]).reshape(-1, 12)


def _turned(angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The right, the beam and the top (L, 3) of upright frames."""
    cos, sin = angles.cos(), angles.sin()
    zero = 0 * cos
    return torch.stack([cos, sin, zero], 1), torch.stack([-sin, cos, zero], 1), torch.stack([zero, zero, zero + 1], 1)

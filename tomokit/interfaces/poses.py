"""A geometry by its coordinates about one axis, and the projection of a volume at those poses."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit.errors import InputError
from tomokit.geometry import Geometry
from tomokit.interfaces.projector import Operator
from tomokit.interfaces.volume_projector import GriddingProjector


@dataclass(frozen=True, kw_only=True, eq=False)
class Poses:
    """The poses of L frames. Each field is a float32 tensor of shape (L,).

    The object is turned about its axis, the axis nods, the object is projected, and the picture is slanted and shifted.
    """

    angles: Tensor
    """Radians about the axis."""

    across: Tensor
    """The shift of the frame's content towards higher columns, in pixels."""

    down: Tensor
    """Its shift towards higher rows."""

    slants: Tensor
    """Radians by which the content is turned about the point where the volume's centre is projected: anticlockwise,
    with row 0 on top."""

    nods: Tensor
    """Radians by which the axis's upper end, at slice 0, leans towards where a source at a positive distance is."""

    def __post_init__(self) -> None:
        shapes = {name: tuple(values.shape) for name, values in vars(self).items()}
        if self.angles.ndim != 1 or len(set(shapes.values())) > 1:
            raise InputError(f"Poses need one value of each kind for each frame, but the shapes are {shapes}.")

    @classmethod
    def at(cls, angles: Tensor) -> Self:
        """Views about an upright axis through the frames' centre."""
        across, down, slants, nods = (torch.zeros_like(angles, dtype=torch.float32) for _ in range(4))
        return cls(angles=angles.float(), across=across, down=down, slants=slants, nods=nods)

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, index: int | slice | list[int] | Tensor) -> Self:
        """The poses of some of the frames."""
        return type(self)(**{name: values[index].reshape(-1) for name, values in vars(self).items()})


def project_volume(
    poses: Poses,
    volume_shape: tuple[int, ...],
    frame_shape: tuple[int, ...],
    source_distance: float = math.inf,
    *,
    height: float = 0.0,
) -> Operator:
    """The operator from a volume (slices, n, n) to its line integrals (L, rows, columns), on the poses' device.

    Lengths are in voxels, which are detector pixels as seen at the axis. A negative `source_distance` puts the source
    on the other side. The object must lie within the cylinder that the slices inscribe. For a slab of a taller
    volume, `height` is how far the slab's centre lies above that volume's. Gradients reach the volume, not the poses.
    """
    geometry = Geometry.about_axis(**vars(poses), source_distance=source_distance)
    return GriddingProjector().at(geometry, volume_shape, frame_shape, height=height)

"""Where each frame of a stack was taken from, and the projection of a volume at those poses."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces.projector import Operator
from tomokit.numerics.central_slices import CentralSlices
from tomokit.numerics.depth_planes import DepthPlanes

STEEPEST_NOD = math.radians(60)
"""A cone's rays are followed from one upright plane to the next, so they must not run nearly along the axis."""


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
    if len(volume_shape) != 3 or volume_shape[1] != volume_shape[2] or len(frame_shape) != 2:
        raise InputError(
            f"A volume has the shape (slices, n, n) and a frame (rows, columns), not {volume_shape} and {frame_shape}."
        )
    table = torch.stack([poses.angles, poses.across, poses.down, poses.slants, poses.nods]).detach().float()
    if not len(poses) or not table.isfinite().all():
        raise InputError("There must be at least one pose, and all must be finite. Leave out frames without an angle.")
    shapes = (volume_shape[0], volume_shape[1]), (frame_shape[0], frame_shape[1])
    if math.isinf(source_distance):
        slices = CentralSlices(table, *shapes, height)
        return Operator(slices.forward, slices.adjoint)
    steepest = float(table[4].abs().max())
    if steepest > STEEPEST_NOD:
        raise InputError(f"In a cone the axis may nod by at most 60°, not {math.degrees(steepest):.0f}°. Use radians.")
    if not abs(source_distance) * math.cos(steepest) > volume_shape[1] / 2 + 1:
        raise InputError(
            f"A source {source_distance:g} pixels from the axis lies inside a volume that is {volume_shape[1]} wide. "
            "Give its distance in pixels, or math.inf for parallel rays."
        )
    planes = DepthPlanes(table, *shapes, height, source_distance)
    return Operator(planes.forward, planes.adjoint)

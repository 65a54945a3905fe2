"""From a volume to its frames, and how those change with the geometry."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.errors import InputError, unknown_name
from tomokit.geometry import Geometry
from tomokit.interfaces.part import Part
from tomokit.interfaces.projector import Operator
from tomokit.operators.central_slices import CentralSlices
from tomokit.operators.depth_planes import DepthPlanes
from tomokit.operators.gridding import centred

IN_PLANE, OUT_OF_PLANE = ("across", "down", "slants", "scales"), ("angles", "nods", "curvature")

REACH = 8
"""Of the central difference that gives a gradient, in samples. It is right to 1% up to 0.3 cycles per sample."""

SPILL = 3
"""The slices beyond a volume's ends within which that gradient is kept, for an object that is cut there."""

STEEPEST_NOD = math.radians(60)
"""A cone's rays are followed from one upright plane to the next, so they must not run nearly along the axis."""


class VolumeProjector(Part):
    """Line integrals of a volume (slices, n, n), in units of one voxel's length, for any `Geometry`."""

    @abstractmethod
    def at(
        self, geometry: Geometry, volume_shape: Sequence[int], frame_shape: Sequence[int], *, height: float = 0.0
    ) -> Operator:
        """The operator (slices, n, n) → (L, rows, columns), on the geometry's device. Build it once; apply it often.

        The object lies within the cylinder that the slices inscribe. For a slab of a taller volume, `height` is how
        far the slab's centre lies above that volume's. Gradients reach the volume, not the geometry.
        """

    def derivatives(
        self, geometry: Geometry, volume: Tensor, frame_shape: Sequence[int], coordinates: Sequence[str]
    ) -> Tensor:
        """(K, L, rows, columns): the derivative of each frame in its own value of each of K coordinates.

        They are named "angles", "across", "down", "slants", "nods" and "scales", as in `Geometry.about_axis`, or
        "curvature", which is 1/source_distance.
        """
        for name in coordinates:
            if name not in IN_PLANE + OUT_OF_PLANE:
                raise unknown_name("coordinate", name, IN_PLANE + OUT_OF_PLANE)
        found = self._in_plane(geometry, volume, frame_shape) if set(coordinates) & set(IN_PLANE) else {}
        if names := set(coordinates) & set(OUT_OF_PLANE):
            found |= self._out_of_plane(geometry, volume, frame_shape, names)
        if not found:
            return volume.new_empty(0, len(geometry), *frame_shape)
        return torch.stack([found[name] for name in coordinates])

    def _in_plane(self, geometry: Geometry, volume: Tensor, frame_shape: Sequence[int]) -> dict[str, Tensor]:
        """These only move a frame's content, so they follow from its gradient. The margin serves a cut object."""
        wide = self.at(geometry, volume.shape, [side + 2 * REACH for side in frame_shape])(volume)
        down, across = (-_slope(wide, axis)[:, REACH:-REACH, REACH:-REACH] for axis in (1, 2))
        right, below = _from_centre(geometry, frame_shape)
        slants = (below * across - right * down) * geometry.scales[:, None, None]
        return {"across": across, "down": down, "slants": slants, "scales": right * across + below * down}

    def _out_of_plane(
        self, geometry: Geometry, volume: Tensor, frame_shape: Sequence[int], names: set[str]
    ) -> dict[str, Tensor]:
        """Each is the projection of the same change made to the volume V, at its points p.

        A difference of two projections would magnify their interpolation errors, which vary quickly with the pose.
        """
        volume = pad(volume, (0, 0, 0, 0, SPILL, SPILL))
        project = self.at(geometry, volume.shape, frame_shape)
        up, x = -centred(len(volume), volume.device), centred(volume.shape[1], volume.device)
        y, z = -x[:, None], up[:, None, None]
        dx, dy, dz = _slope(volume, 2), -_slope(volume, 1), -_slope(volume, 0)

        found = {}
        if "angles" in names:  # Turning about the axis a adds a·(p × ∇V).
            found["angles"] = project(x * dy - y * dx)
        if "nods" in names:
            angles = geometry.angles[:, None, None]
            found["nods"] = angles.cos() * project(z * dy - y * dz) + angles.sin() * project(x * dz - z * dx)
        if "curvature" in names:
            # The map p → p/(1 − εw), at the depth w, takes rays of curvature κ to those of κ + ε.
            change, beam = x * dx + y * dy + z * dz + 2 * volume, geometry.rotations[:, 1, :, None, None]
            found["curvature"] = torch.stack([project(along * change) for along in (x, y, z)], 1).mul(beam).sum(1)
            if curvature := 1 / geometry.source_distance:  # A ray's length for each unit of depth is √(1 + κ²r²).
                squares = torch.hypot(*_from_centre(geometry, frame_shape)).square()
                found["curvature"] += project(volume) * (curvature * squares / (1 + curvature**2 * squares))
        return found


class GriddingProjector(VolumeProjector):
    """Takes voxels as samples of a band-limited object, in parallel rays from any direction or in a cone."""

    name = "gridding"

    def at(
        self, geometry: Geometry, volume_shape: Sequence[int], frame_shape: Sequence[int], *, height: float = 0.0
    ) -> Operator:
        if len(volume_shape) != 3 or volume_shape[1] != volume_shape[2] or len(frame_shape) != 2:
            raise InputError(
                "A volume has the shape (slices, n, n) and a frame (rows, columns), "
                f"not {tuple(volume_shape)} and {tuple(frame_shape)}."
            )
        tensors = [values.detach().float() for values in (geometry.rotations, geometry.shifts, geometry.scales)]
        geometry = Geometry(tensors[0], tensors[1], tensors[2], geometry.source_distance)
        if not len(geometry) or not all(values.isfinite().all() for values in tensors):
            raise InputError(
                "There must be at least one pose, and all must be finite. Leave out frames without an angle."
            )
        if not (geometry.scales > 0).all():
            raise InputError("Every scale must be positive. It is 1 for a frame that is not magnified.")
        if math.isfinite(geometry.source_distance):
            _check_cone(geometry, volume_shape[1])
        kind = DepthPlanes if math.isfinite(geometry.source_distance) else CentralSlices
        rays = kind(geometry, (volume_shape[0], volume_shape[1]), (frame_shape[0], frame_shape[1]), height)
        return Operator(rays.forward, rays.adjoint)


def _check_cone(geometry: Geometry, size: int) -> None:
    steepest = float(geometry.nods.abs().max())
    if steepest > STEEPEST_NOD:
        raise InputError(f"In a cone the axis may nod by at most 60°, not {math.degrees(steepest):.0f}°. Use radians.")
    if not abs(geometry.source_distance) * math.cos(steepest) > size / 2 + 1:
        raise InputError(
            f"A source {geometry.source_distance:g} pixels from the axis lies inside a volume that is {size} wide. "
            "Give its distance in pixels, or math.inf for parallel rays."
        )


def _from_centre(geometry: Geometry, frame_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """How far each column lies right of, and each row below, the volume's projected centre, before magnification."""
    rows, columns = (centred(side, geometry.scales.device) for side in frame_shape)
    across, down, scales = (values[:, None, None] for values in (geometry.across, geometry.down, geometry.scales))
    return (columns - across) / scales, (rows[:, None] - down) / scales


def _slope(values: Tensor, axis: int) -> Tensor:
    """The derivative along an axis, by the central difference of order 2·REACH, with zeros beyond the ends."""
    matrix = values.new_zeros(values.shape[axis], values.shape[axis])
    for step in range(1, REACH + 1):
        matrix.diagonal(step).fill_(-((-1) ** step) * math.comb(2 * REACH, REACH + step) / step)
    matrix = (matrix.T - matrix) / math.comb(2 * REACH, REACH)
    return (values.movedim(axis, -1) @ matrix).movedim(-1, axis)

"""The contract of VolumeProjector."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from tomokit.geometry import Geometry
from tomokit.interfaces import VolumeProjector
from tomokit.operators.gridding import centred
from tomokit.testing.devices import strict_device
from tomokit.testing.expectations import ROUNDING, expect_close, expect_documented, expect_tensor, noise

VOLUME, FRAME = (23, 26, 26), (21, 28)
BLOB, BLOB_WIDTH = (3.0, -2.0, 2.5), 2.0

ACCURACY, DERIVATIVE_ACCURACY = 0.02, 0.05
"""The relative errors allowed on a smooth blob. A tenth of a pixel off centre gives 0.035."""

POSES = {
    "angles": [0.0, 0.8, 2.2, 3.9, 5.5],
    "across": [0.0, 1.5, -0.7, 0.2, -2.0],
    "down": [0.0, -0.4, 1.1, -1.8, 0.6],
    "slants": [0.0, 0.1, -0.6, 2.5, -0.05],
    "nods": [0.0, -0.3, 0.05, 0.2, 0.4],
    "scales": [1.0, 1.1, 0.9, 1.03, 0.97],
}


def check_volume_projector(
    projector: type[VolumeProjector],
    *,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
    source_distances: tuple[float, ...] = (math.inf, 60.0, -45.0),
    adjoint_tolerance: float = ROUNDING,
) -> None:
    """Check a Gaussian's frames and their derivatives against the closed form, a slab's height and the adjoint."""
    expect_documented(projector)
    for distance in source_distances:
        with strict_device(device) as place:
            part = projector(**(options or {}))
            poses: dict[str, Any] = {name: torch.tensor(values, device=place) for name, values in POSES.items()}
            geometry = Geometry.about_axis(**poses, source_distance=distance)
            project, blob, wanted = part.at(geometry, VOLUME, FRAME), _blob(place), _frames(geometry)
            found = expect_tensor(project(blob), (len(geometry), *FRAME), place, "the frames")
            expect_close(found, wanted, "frames must be the line integrals that the geometry describes", ACCURACY)
            slab = part.at(geometry, blob[:-4].shape, FRAME, height=2)(blob[:-4])
            expect_close(slab, wanted, "a slab's centre must lie `height` above the volume's", ACCURACY)

            x = noise(*VOLUME, device=place).requires_grad_()
            frames = project(x)
            y = frames.detach() + noise(*frames.shape, device=place, seed=1)
            back = expect_tensor(project.T(y), VOLUME, place, "the adjoint's result")
            expect_close((x * back).sum(), (frames * y).sum(), "⟨x, Aᵀy⟩ must equal ⟨Ax, y⟩", adjoint_tolerance)

            names = [*poses, "curvature"]
            derivatives = part.derivatives(geometry, blob, FRAME, names)
            expect_tensor(derivatives, (len(names), *wanted.shape), place, "`derivatives`")
            for name, derivative in zip(names, derivatives, strict=True):
                promise = f"`derivatives` must give the frames' derivative in {name!r}"
                expect_close(derivative, _derivative(poses, distance, name), promise, DERIVATIVE_ACCURACY)


def _blob(device: torch.device) -> Tensor:
    x, z = centred(VOLUME[1], device), -centred(VOLUME[0], device)[:, None, None]
    return (-((x - BLOB[0]) ** 2 + (-x[:, None] - BLOB[1]) ** 2 + (z - BLOB[2]) ** 2) / (2 * BLOB_WIDTH**2)).exp()


def _frames(geometry: Geometry) -> Tensor:
    """A Gaussian's integral along a line is a Gaussian of the line's distance from its centre."""
    rows, columns = (centred(side, geometry.scales.device) for side in FRAME)
    across, down, scales = (values[:, None, None] for values in (geometry.across, geometry.down, geometry.scales))
    u, v = torch.broadcast_tensors((columns - across) / scales, (down - rows[:, None]) / scales)
    points = torch.stack([u, 0 * u, v], -1)
    rays = points / geometry.source_distance + points.new_tensor([0, 1, 0])
    centres = (geometry.rotations @ points.new_tensor(BLOB))[:, None, None]
    squares = torch.linalg.cross(centres - points, rays).square().sum(-1) / rays.square().sum(-1)
    return math.sqrt(math.tau) * BLOB_WIDTH * (-squares / (2 * BLOB_WIDTH**2)).exp()


def _derivative(poses: dict[str, Any], distance: float, name: str) -> Tensor:
    def moved(step: float) -> Tensor:
        if name == "curvature":
            return _frames(Geometry.about_axis(**poses, source_distance=1 / (1 / distance + step)))
        return _frames(Geometry.about_axis(**poses | {name: poses[name] + step}, source_distance=distance))

    return (moved(1e-3) - moved(-1e-3)) / 2e-3

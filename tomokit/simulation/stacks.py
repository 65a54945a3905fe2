"""The frames of a solid object, whose axis may be slanted and may wobble."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tomokit.simulation.ellipsoids import Ellipsoids
from tomokit.simulation.recipes import Recipe
from tomokit.truth import Truth


def with_poses(truth: Truth, recipe: Recipe, rng: np.random.Generator) -> Truth:
    """With each frame's vertical shift, slant and nod."""
    down = recipe.vertical_jitter * rng.uniform(-1, 1, recipe.count)
    sway, nods = np.radians(recipe.wobble_degrees) * rng.normal(size=(2, recipe.count))
    return replace(truth, vertical_shifts=down, slants=np.radians(recipe.slant_degrees) + sway, nods=nods)


def frames_of(body: Ellipsoids, truth: Truth, recipe: Recipe) -> NDArray[np.float32]:
    """(L, rows, width), at the poses of `truth`. What it leaves out of them is zero."""
    geometry, zeros = recipe.geometry, np.zeros(len(truth.angles))
    fields = truth.angles, truth.shifts, truth.vertical_shifts, truth.slants, truth.nods
    poses = np.column_stack([zeros if values is None else values for values in fields])
    shape = recipe.rows or recipe.size, geometry.width
    frames = np.empty((len(poses), *shape), np.float32)
    for frame, (angle, across, down, slant, nod) in zip(frames, poses, strict=True):
        frame[:] = body.frame(shape, angle, across, down, slant, nod, geometry.source_distance)
    return frames

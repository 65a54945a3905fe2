"""Scores for an object that turns freely, whose volume may face any way and have either hand."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

TO_INDEX = np.array([[0, 0, -1], [0, -1, 0], [1, 0, 0]])
"""From a geometry's coordinates to the slice, the row and the column."""


def rotation_errors(found: Array, true: Array) -> tuple[Array, Array]:
    """Each frame's error in degrees, and the turn or reflection that takes the true object to the found one.

    A frame that was left out counts as 180° wrong, and one that has no true rotation is skipped.
    """
    known = np.isfinite(true).all((1, 2))
    # A reflection reverses the beam, so only a frame's right and top are compared.
    ours, theirs = np.nan_to_num(found[known][:, ::2]), true[known][:, ::2]
    weights = np.ones(len(ours))
    for _ in range(20):
        left, _, right = np.linalg.svd(np.tensordot(ours * weights[:, None, None], theirs, ((0, 1), (0, 1))))
        moved = theirs @ (left @ right).T
        beams = np.cross(ours[:, 0], ours[:, 1]) - np.cross(moved[:, 0], moved[:, 1])
        distances = np.sqrt(np.square(ours - moved).sum((1, 2)) + np.square(beams).sum(1))
        errors = np.where(ours.any((1, 2)), np.degrees(2 * np.arcsin((distances / 8**0.5).clip(0, 1))), 180)
        weights = errors <= np.median(errors)
    return errors, left @ right


def aligned_volume(volume: Array, truth: Array, turn: Array) -> Array:
    """`volume`, turned back and then moved to where it differs least from `truth`. Both span the same width."""
    from scipy.ndimage import affine_transform, fourier_shift
    from scipy.optimize import minimize

    zoom = volume.shape[2] / truth.shape[2]
    matrix = zoom * TO_INDEX @ turn @ TO_INDEX.T
    offset = (np.array(volume.shape) - 1) / 2 - matrix @ (np.array(truth.shape) - 1) / 2
    spectrum = np.fft.fftn(zoom * affine_transform(volume, matrix, offset, truth.shape))
    cross = spectrum * np.fft.fftn(truth).conj()
    peak = -np.array(np.unravel_index(np.fft.ifftn(cross).real.argmax(), truth.shape), float)
    scale = np.abs(cross).sum() or 1
    shift = minimize(lambda shift: -fourier_shift(cross, shift).sum().real / scale, peak).x
    return np.fft.ifftn(fourier_shift(spectrum, shift)).real

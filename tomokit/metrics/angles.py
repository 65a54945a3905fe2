"""Comparing angles and their distributions up to rotation and reflection."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from tomokit.errors import InputError
from tomokit.numerics import align_angles, histogram, rebin_pmf, wrap

BINS = 120
"""PMFs are compared over [0, π) in this many bins, as in the paper."""

STEPS_PER_BIN = 6


def angle_errors(found: ArrayLike, truth: ArrayLike) -> NDArray[np.float64]:
    """Each angle's error in degrees, after the best common offset and sign.

    A projection that was wrongly left out counts as 180. One with no true angle, an outlier, is not counted.
    """
    angles, reference = (torch.from_numpy(np.array(values, float)) for values in (found, truth))
    if angles.shape != reference.shape:
        raise InputError(
            f"The result has {len(angles)} angles and the truth {len(reference)}. Give the dataset that was run."
        )
    sign, offset = align_angles(angles, reference)
    errors = wrap(sign * angles + offset - reference).abs().rad2deg().nan_to_num(180)
    return errors[reference.isfinite()].numpy()


def histogram_pmf(angles: ArrayLike) -> NDArray[np.float64]:
    """The share of the finite `angles` in each of 2·BINS bins over the full turn."""
    counts = histogram(torch.from_numpy(np.array(angles, float)), 2 * BINS).double().numpy()
    return counts / counts.sum()


def fold_pmf(pmf: ArrayLike, bins: int = BINS) -> NDArray[np.float64]:
    """A PMF over the full turn → the distribution of θ modulo π."""
    return rebin_pmf(torch.from_numpy(np.array(pmf, float)), bins, fold=True).numpy()


def align_pmf(pmf: ArrayLike, reference: ArrayLike) -> NDArray[np.float64]:
    """(BINS,): `pmf` folded, then turned and mirrored to lie nearest to the folded `reference`."""
    fine = fold_pmf(pmf, BINS * STEPS_PER_BIN)
    steps = np.arange(len(fine))
    turned = fine[(steps[:, None] + steps) % len(fine)]
    poses = rebin_pmf(torch.from_numpy(np.concatenate([turned, turned[:, ::-1]])), BINS).numpy()
    return poses[np.abs(poses - fold_pmf(reference)).sum(1).argmin()]


def pmf_distance(found: ArrayLike, truth: ArrayLike) -> float:
    """The total variation distance d_TV = ½·Σ|p − q| between two PMFs over the full turn, folded and aligned."""
    # The truth is the one that moves, because a move by part of a bin would smooth away the estimate's noise.
    return float(np.abs(align_pmf(truth, found) - fold_pmf(found)).sum() / 2)

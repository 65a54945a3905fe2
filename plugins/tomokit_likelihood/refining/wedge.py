"""Filling a missing wedge from what real objects are like, where the data are too clear to need a prior otherwise."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit.numerics import equivalent_angles, histogram, rebin_pmf
from tomokit_likelihood.model.edge_prior import VISIBLE_NOISE, ImagePrior
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import Joint
from tomokit_likelihood.model.least_squares import descend
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations

LEAST_WEDGE = 15  # Degrees.
STRAYS = 0.01  # So small a share of the angles does not fill a wedge.


def has_wedge(counts: Tensor) -> bool:
    """`counts` (bins,) are posterior weights over the whole turn. Best guesses would clump in noise, and leave gaps."""
    directions = rebin_pmf(counts / counts.sum(), 180, fold=True)
    return bool(directions.repeat(2).unfold(0, LEAST_WEDGE, 1).sum(1).min() < STRAYS)


def leave_a_wedge(angles: Tensor, data: Observations) -> bool:
    return has_wedge(histogram(equivalent_angles(angles, data.symmetry), 360))


def filled(data: Observations, model: ForwardModel, spectra: Tensor, angles: Tensor, steps: int) -> Tensor:
    """`spectra` (1, 1, N) under the edge prior, which no held-out view could vouch for within the wedge.

    The data are taken as no better than visibly noisy, or the prior's pull would be lost beside theirs.
    """
    variance = model.whitening.variance.clamp_min(VISIBLE_NOISE**2 * len(data))
    model = ForwardModel(data, math.inf, model.turn.bins, variance)
    sums, counts = Joint(data, model).statistics(spectra, Poses(angles[None]))
    priors = ImagePrior.candidates(model, spectra, model.pixel_noise(len(data)))
    return descend(model, spectra, sums.sum(0), counts.sum(0), replace(priors, weights=priors.weights[-1:]), steps)

"""Filling a missing wedge from what real objects are like, where the data are too clear to need a prior otherwise."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit.numerics import equivalent_angles, histogram, rebin_pmf
from tomokit_likelihood import schedule
from tomokit_likelihood.model.edge_prior import VISIBLE_NOISE, ImagePrior
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import Joint
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.given_prior import descend_in_rounds, given_prior

LEAST_WEDGE = 15  # Degrees.
STRAYS = 0.01  # So small a share of the angles does not fill a wedge.


def has_wedge(counts: Tensor) -> bool:
    """`counts` (bins,) are posterior weights over the whole turn. Best guesses would clump in noise, and leave gaps."""
    directions = rebin_pmf(counts / counts.sum(), 180, fold=True)
    return bool(directions.repeat(2).unfold(0, LEAST_WEDGE, 1).sum(1).min() < STRAYS)


def must_fill(angles: Tensor, data: Observations, options: MarchOptions) -> bool:
    """Whether these angles leave a wedge, and there is a prior to fill it from."""
    has_prior = (options.edges or data.problem.prior is not None) and data.problem.layers.shape[1] == 1
    return has_prior and has_wedge(histogram(equivalent_angles(angles, data.symmetry), 360))


def filled(data: Observations, model: ForwardModel, spectra: Tensor, angles: Tensor, options: MarchOptions) -> Tensor:
    """`spectra` (1, 1, N) under the given prior, or else the edge prior. No held-out view can choose in a wedge.

    The data are taken as no better than visibly noisy, or the prior's pull would be lost beside theirs.
    """
    variance = model.whitening.variance.clamp_min(VISIBLE_NOISE**2 * len(data))
    model = ForwardModel(data, math.inf, model.turn.bins, variance)
    sums, counts = Joint(data, model).statistics(spectra, Poses(angles[None]))
    priors = ImagePrior.candidates(model, spectra, model.pixel_noise(len(data)))
    prior = given_prior(model, spectra, len(data), options) or replace(priors, weights=priors.weights[-1:])
    return descend_in_rounds(model, spectra, sums.sum(0), counts.sum(0), prior, schedule.FILLING.steps(options.effort))

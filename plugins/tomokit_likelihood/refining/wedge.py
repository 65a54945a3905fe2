"""Filling a missing wedge from what real objects are like, where the data are too clear to need a prior otherwise."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import VISIBLE_NOISE, ImagePrior
from tomokit_likelihood.model.sharp import Sharp
from tomokit_likelihood.refining.validation import fit_statistics

LEAST_WEDGE = math.radians(15)


def has_wedge(angles: Tensor) -> bool:
    directions = (angles % math.pi).sort().values
    return bool(directions.diff(append=directions[:1] + math.pi).max() > LEAST_WEDGE)


def filled(data: Observations, band: Band, spectra: Tensor, angles: Tensor, steps: int) -> Tensor:
    """`spectra` (1, 1, N) under the edge prior, which no held-out view could vouch for within the wedge.

    The data are taken as no better than visibly noisy, or the prior's pull would be lost beside theirs.
    """
    variance = band.variance.clamp_min(VISIBLE_NOISE**2 * len(data))
    band = Band(data, math.inf, band.bins, variance)
    sums, counts = Sharp(data, band).statistics(spectra, Poses(angles[None]))
    priors = ImagePrior.candidates(band, spectra, math.sqrt(float(variance.median()) / len(data)))
    return fit_statistics(
        band, spectra, sums.sum(0), counts.sum(0), replace(priors, weights=priors.weights[-1:]), steps
    )

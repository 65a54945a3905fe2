"""Filling a missing wedge from what real objects are like, where the data are too clear to need a prior otherwise."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit.numerics import rebin_pmf
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import VISIBLE_NOISE, ImagePrior
from tomokit_likelihood.model.sharp import Sharp
from tomokit_likelihood.refining.validation import fit_statistics

LEAST_WEDGE = 15  # Degrees.
STRAYS = 0.01  # So small a share of the angles does not fill a wedge.


def has_wedge(counts: Tensor) -> bool:
    """`counts` (bins,) are posterior weights over the whole turn. Best guesses would clump in noise, and leave gaps."""
    directions = rebin_pmf(counts / counts.sum(), 180, fold=True)
    return bool(directions.repeat(2).unfold(0, LEAST_WEDGE, 1).sum(1).min() < STRAYS)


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

"""The last step for projections in time order: neighbours in time sharpen each other's angles."""

import math

import torch

from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.misfit import ROWS_AT_ONCE
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.priors import GaussianPrior
from tomokit_likelihood.model.sharp import SAMPLES, Sharp
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.ordering import smoothed
from tomokit_likelihood.refining.placing import place
from tomokit_likelihood.refining.refinement import Refined, residual_variance
from tomokit_likelihood.refining.validation import fit_statistics, validated_prior


def refine_in_time(refined: Refined, options: MarchOptions) -> Refined:
    """The smooth path of angles through the frames, and the image from those angles."""
    data, models = refined.data.moved(None if refined.poses.shifts is None else refined.poses.shifts[0]), refined.models
    bins, floor = schedule.grid_bins(data.diameter / 2, SAMPLES), max(data.problem.sigma**2, 1e-8 * data.spread)
    band, sample = Band(data, math.inf, bins, floor), data.first(ROWS_AT_ONCE)
    residuals = Sharp(sample, band).residuals(models.spectra, Poses(refined.poses.angles[:, :ROWS_AT_ONCE]))
    band = Band(data, math.inf, bins, residual_variance(band, residuals).clamp_min(floor))

    in_time = data.order.argsort()
    angles = smoothed(place(data, band, models)[in_time], data.order[in_time])[in_time.argsort()]
    parts = zip(data.parts(ROWS_AT_ONCE), angles.split(ROWS_AT_ONCE), strict=True)
    statistics = [Sharp(part, band).statistics(models.spectra, Poses(some[None])) for part, some in parts]
    sums, counts = (torch.stack(part).sum(0) for part in zip(*statistics, strict=True))
    prior = validated_prior(band, models.spectra, sums, counts) if options.edges else None
    steps = schedule.FINISH.steps(options.effort)
    spectra = fit_statistics(band, models.spectra, sums.sum(0), counts.sum(0), prior or GaussianPrior(band), steps)
    return Refined.certain(data, Models(spectra, models.pmf, models.sides), angles)

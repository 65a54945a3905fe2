"""Refinement when each projection's angle is all but certain."""

import math

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.band import Band
from tomokit_likelihood.distribution import Distribution
from tomokit_likelihood.marginal import Marginal, Penalty, Poses, gaussian_penalty
from tomokit_likelihood.misfit import ROWS_AT_ONCE
from tomokit_likelihood.models import Models
from tomokit_likelihood.observations import Observations
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.ordering import COARSE_BINS, follow
from tomokit_likelihood.refinement import Refined, Report, residual_variance
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.sharp import Sharp
from tomokit_likelihood.validation import choose_prior

SAMPLES = 6  # For each period in angle, so that cubic interpolation is as good as exact.
COARSE_ROWS = 3000
FINE_ROWS = 30_000
VISIBLE_NOISE = 0.003  # Of an image that peaks near 1. With less, and views enough, no prior can help.
FEW_VIEWS = 3  # For each pixel of the width.


def refine_clean(data: Observations, models: Models, shifting: bool, options: MarchOptions, report: Report) -> Refined:
    """March on with one angle for each row and, if `shifting`, one shift."""
    for stage in schedule.COOLING:
        variance = torch.full_like(data.mean, stage.heat * data.spread)
        marginal = Marginal(data.first(COARSE_ROWS), _band(data, stage, variance), data.problem.angle_model)
        models, _ = marginal.fit(models, stage.steps(options.effort))
    for index, stage in enumerate(schedule.SHARP):
        band = _band(data, stage, variance)
        rows = data.first(FINE_ROWS if stage is schedule.SHARP[-1] else COARSE_ROWS)
        coordinates, sharp = models.spectra[..., band.chosen], Sharp(rows, band)
        angles = place(rows, band, models)[None]
        poses = Poses(angles, torch.zeros_like(angles) if shifting else None)
        coordinates, poses, cost = sharp.fit(coordinates, poses, stage.steps(options.effort), gaussian_penalty(band))
        variance = residual_variance(band, sharp.residuals(coordinates, poses))
        wanted = options.edges and stage is schedule.SHARP[-1]
        if wanted and (prior := validated_prior(band, coordinates, *sharp.statistics(coordinates, poses))):
            coordinates, poses, cost = sharp.fit(coordinates, poses, stage.steps(options.effort), prior)
        models = Models(band.spectra(coordinates), models.pmf, models.sides)
        data = data.moved(None if poses.shifts is None else poses.shifts[0])
        report((index + 1) / len(schedule.SHARP), models, cost / len(rows))
    return Refined.certain(data, models, poses.angles[0] if len(rows) == len(data) else place(data, band, models))


def place(data: Observations, band: Band, models: Models) -> Tensor:
    """(rows,): the most probable angles, each on its own or, for a whole scan in time order, as a path."""
    coordinates, problem = models.spectra[..., band.chosen], data.problem
    distribution = Distribution(problem.angle_model, band, sided=True)
    log_pmf = distribution.log_pmf(distribution.parameters(models)).flatten()
    parts = (Sharp(part, band) for part in data.parts(ROWS_AT_ONCE))
    if not problem.ordered or 2 * len(data) < len(problem.layers):
        return torch.cat([sharp.place(coordinates, log_pmf) for sharp in parts])
    pooled = []
    for costs, angles in (chunk for sharp in parts for chunk in sharp.scan(coordinates)):
        least, where = torch.nn.functional.adaptive_max_pool1d(costs.amin(1, keepdim=True) - costs, COARSE_BINS, True)
        pooled.append(torch.stack([-least, angles.gather(1, where)]).float())
    in_time = data.order.argsort()
    costs, angles = torch.cat(pooled, dim=1)[:, in_time]
    path = follow(costs, angles.gather(1, costs.argmin(1, keepdim=True))[:, 0])
    return angles.gather(1, path[:, None])[in_time.argsort(), 0]


def _band(data: Observations, stage: Stage, variance: Tensor) -> Band:
    bins = schedule.grid_bins(min(stage.cycles, data.diameter / 2), SAMPLES)
    return Band(data, stage.cycles, bins, variance.clamp_min(max(data.problem.sigma**2, stage.heat * data.spread)))


def validated_prior(band: Band, coordinates: Tensor, sums: Tensor, counts: Tensor) -> Penalty | None:
    """The prior that two halves' statistics favour, or None where the data need no help."""
    count = float(counts.sum())
    noise = math.sqrt(float(band.variance.median()) / count)
    if len(band.prior) > 1 or (noise < VISIBLE_NOISE and count > FEW_VIEWS * len(band.basis)):
        return None
    return choose_prior(band, max(noise, VISIBLE_NOISE), coordinates, sums, counts)

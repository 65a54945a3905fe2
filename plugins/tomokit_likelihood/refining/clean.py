"""Refinement when each projection's angle is all but certain."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter

import torch
from torch import Tensor

from tomokit.numerics import align_angles, histogram
from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.centring import NEGLIGIBLE
from tomokit_likelihood.model.marginal import Marginal, Poses
from tomokit_likelihood.model.models import Models, Report
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import GaussianPrior, Prior
from tomokit_likelihood.model.sharp import SAMPLES, Sharp
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.placing import place
from tomokit_likelihood.refining.refinement import Refined, residual_variance
from tomokit_likelihood.refining.validation import FEW_VIEWS, validated_prior
from tomokit_likelihood.refining.wedge import filled, has_wedge
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.searching.moments import consistent_angles, exact_angles
from tomokit_likelihood.searching.starts import NEIGHBOURS, from_angles, graph_angles

COARSE_ROWS = 3000
FINE_ROWS = 30_000
SLIGHT_WARP = math.radians(0.05)
SPARSE_STEPS = 3  # Times the usual number: uneven views make the image slow to converge.
STRANDED = 0.6  # A row jumps to another angle only if its misfit falls to this share. Less may be the band's fault.


@dataclass(frozen=True)
class _Fit:
    """An image, and one angle for each of the first rows of `data`."""

    data: Observations
    models: Models
    angles: Tensor

    variance: Tensor
    """(C, width): by how much the rows miss their templates."""

    cost: float = math.inf

    held: bool = False
    """Whether the angles are known better than the image could tell them."""


def refine_clean(data: Observations, models: Models, shifting: bool, options: MarchOptions, report: Report) -> Refined:
    """March on with one angle for each row and, if `shifting`, one shift. Any `models` but the first are kept cold."""
    some, cooled = data.first(COARSE_ROWS), models[:1]
    for stage in schedule.COOLING:
        variance = torch.full_like(data.mean, stage.heat * data.spread)
        marginal = Marginal(some, _band(data, stage, variance), data.problem.angle_model)
        cooled, _ = marginal.fit(cooled, stage.steps(options.effort))
    starts = [cooled, *(models[[index]] for index in range(1, len(models)))]
    fits = [_Fit(data, start, place(some, marginal.band, start), variance) for start in starts]
    if (angles := exact_angles(some, fits[0].angles)) is not None:
        fits = [replace(fits[0], angles=angles, held=True)]
    else:
        fits += [_Fit(data, *found, variance) for found in _unfolded(some, marginal.band, fits[0].angles)]

    for index, stage in enumerate(schedule.SHARP):
        band = _band(data, stage, fits[0].variance)
        if stage is schedule.SHARP[-1] and not fits[0].held:
            fits += _unwarped(fits[0], band)
        fits = [_sharpened(fit, band, shifting, stage.steps(options.effort)) for fit in fits]
        best = min(fits, key=attrgetter("cost"))
        fits, shifting = [best], shifting and best.data.centring is not None
        report((index + 1) / (len(schedule.SHARP) + 1), best.models)

    best = _finished(_extended(best, band, FINE_ROWS), band, shifting, options)
    return Refined.certain(best.data, best.models, _extended(best, band, len(data)).angles)


def _finished(fit: _Fit, band: Band, shifting: bool, options: MarchOptions) -> _Fit:
    """With all the rows that have angles, and the prior that they favour."""
    count, prior = len(fit.angles), None
    if options.edges:
        statistics = Sharp(fit.data.first(count), band).statistics(fit.models.spectra, Poses(fit.angles[None]))
        prior = validated_prior(band, fit.models.spectra, *statistics)
    if prior or count > COARSE_ROWS:
        # With few views the prior also straightens the angles, which is slow, but then steps are cheap.
        for _ in range(3 if count < FEW_VIEWS * fit.data.width else 1):
            fit = _sharpened(fit, band, shifting, schedule.SHARP[-1].steps(options.effort), prior)
    if options.edges and len(band.prior) == 1 and has_wedge(histogram(fit.angles, 360)):
        steps = schedule.FILLING.steps(options.effort)
        spectra = filled(fit.data.first(count), band, fit.models.spectra, fit.angles, steps)
        fit = replace(fit, models=replace(fit.models, spectra=spectra))
    return fit


def _sharpened(fit: _Fit, band: Band, shifting: bool, steps: int, prior: Prior | None = None) -> _Fit:
    """Image and poses fitted together in `band`, and then each stranded row moved."""
    data, rows, shifting = fit.data, fit.data.first(len(fit.angles)), shifting and not fit.held
    sharp, poses = Sharp(rows, band), Poses(fit.angles[None], torch.zeros_like(fit.angles[None]) if shifting else None)
    start, steps = fit.models.spectra[..., band.chosen], steps * (SPARSE_STEPS if fit.held else 1)
    coordinates, poses, cost = sharp.fit(start, poses, steps, prior or GaussianPrior(band), fit.held)
    models, residuals = replace(fit.models, spectra=band.spectra(coordinates)), sharp.residuals(coordinates, poses)
    if fit.held:
        return replace(fit, models=models, variance=residual_variance(band, residuals))
    if poses.shifts is not None and (data.centring is not None or poses.shifts.std() > NEGLIGIBLE):
        data = data.moved(poses.shifts[0])
    elsewhere = place(rows, band, models)
    misses = sharp.residuals(coordinates, Poses(elsewhere[None])).square().sum(1)
    angles = torch.where(misses < STRANDED * residuals.square().sum(1), elsewhere, poses.angles[0])
    return _Fit(data, models, angles, residual_variance(band, residuals), float(cost))


def _extended(fit: _Fit, band: Band, count: int) -> _Fit:
    """With angles for the first `count` rows."""
    others = replace(fit.data, order=fit.data.order[len(fit.angles) : count])
    if not len(others):
        return fit
    return replace(fit, angles=torch.cat([fit.angles, place(others, band, fit.models)]), held=False)


def _unfolded(data: Observations, band: Band, frame: Tensor) -> list[tuple[Models, Tensor]]:
    """A graph's answer, turned to match the angles `frame`.

    Heat blurs the two sides of a nearly symmetric object into one. Neighbours that are never heated keep them apart.
    """
    if (angles := graph_angles(data, NEIGHBOURS[-1])) is None:
        return []
    sign, offset = align_angles(angles, frame)
    angles = sign * angles + offset
    return [(from_angles(data, band, angles[None]), angles)]


def _unwarped(fit: _Fit, band: Band) -> list[_Fit]:
    """The angles that the moments ask for, if they are others.

    Sharp edges leak into a coarse band, whose fit warps the angles to explain that. Moments need no band.
    """
    rows = fit.data.first(len(fit.angles))
    angles = consistent_angles(rows, fit.angles)
    if (angles - fit.angles).std() < SLIGHT_WARP:
        return []
    return [
        replace(fit, models=replace(fit.models, spectra=from_angles(rows, band, angles[None]).spectra), angles=angles)
    ]


def _band(data: Observations, stage: Stage, variance: Tensor) -> Band:
    bins = schedule.grid_bins(min(stage.cycles, data.diameter / 2), SAMPLES)
    return Band(data, stage.cycles, bins, variance.clamp_min(max(data.problem.sigma**2, stage.heat * data.spread)))

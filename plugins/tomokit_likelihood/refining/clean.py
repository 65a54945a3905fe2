"""Refinement when each projection's angle is all but certain."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter

import torch
from torch import Tensor

from tomokit.numerics import align_angles, wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates, Report
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import SAMPLES, Joint
from tomokit_likelihood.model.marginal import Marginal, Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import Penalty
from tomokit_likelihood.model.residuals import NEGLIGIBLE_SHIFT
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.given_prior import GivenPrior, given_prior, near, rounds
from tomokit_likelihood.refining.placing import place
from tomokit_likelihood.refining.validation import FEW_VIEWS, validated_prior
from tomokit_likelihood.refining.wedge import filled, must_fill
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.searching.moments import consistent_angles, exact_angles, have_moments
from tomokit_likelihood.searching.starts import NEIGHBOURS, from_angles, graph_angles

COARSE_ROWS = 3000
FINE_ROWS = 30_000
SLIGHT_WARP = math.radians(0.05)
ALIKE, ALIKE_SHARE = math.radians(3), 0.99
SPARSE_STEPS = 3  # Times the usual number: uneven views make the image slow to converge.
STRANDED = 0.6  # A row jumps to another angle only if its misfit falls to this share. Less may be the band's fault.


@dataclass(frozen=True)
class _Fit:
    """An image, and one angle for each of the first rows of `data`."""

    data: Observations
    candidates: Candidates
    angles: Tensor

    variance: Tensor
    """(C, seen): by how much the rows miss their templates."""

    cost: float = math.inf

    held: bool = False
    """Whether the angles are known better than the image could tell them."""


def refine_clean(
    data: Observations, candidates: Candidates, shifting: bool, options: MarchOptions, report: Report
) -> Refined:
    """March on with one angle for each row and, if `shifting`, one shift. Only the first candidate is annealed."""
    some, cooled = data.first(COARSE_ROWS), candidates[:1]
    for stage in schedule.COOLING:
        variance = torch.tensor(stage.temperature * data.spread, device=data.problem.device)
        marginal = Marginal(some, _model(data, stage, variance), data.problem.angle_model)
        cooled, _ = marginal.fit(cooled, stage.steps(options.effort))
    starts = [cooled, *(candidates[[index]] for index in range(1, len(candidates)))]
    fits = [_Fit(data, start, place(some, marginal.model, start), variance) for start in starts]
    if (angles := exact_angles(some, fits[0].angles)) is not None:
        fits = [replace(fits[0], angles=angles, held=True)]
    else:
        fits += [_Fit(data, *found, variance) for found in _unfolded(some, marginal.model, fits[0].angles)]
        fits = [fit for k, fit in enumerate(fits) if not any(_alike(fit, other) for other in fits[:k])]

    for index, stage in enumerate(schedule.JOINT):
        model = _model(data, stage, fits[0].variance)
        if stage is schedule.JOINT[-1] and not fits[0].held and have_moments(data):
            fits += _unwarped(fits[0], model)
        fits = [_fitted_jointly(fit, model, shifting, stage.steps(options.effort)) for fit in fits]
        best = min(fits, key=attrgetter("cost"))
        fits, shifting = [best], shifting and best.data.centring is not None
        report((index + 1) / (len(schedule.JOINT) + 1), best.candidates)

    best = _finished(_extended(best, model, FINE_ROWS), model, shifting, options)
    return Refined.certain(best.data, best.candidates, _extended(best, model, len(data)).angles)


def _finished(fit: _Fit, model: ForwardModel, shifting: bool, options: MarchOptions) -> _Fit:
    """With all the rows that have angles, and the given prior or else the one that they favour."""
    count = len(fit.angles)
    prior: Penalty | GivenPrior | None = given_prior(model, fit.candidates.spectra, count, options)
    if prior is None and options.edges:
        statistics = Joint(fit.data.first(count), model).statistics(fit.candidates.spectra, Poses(fit.angles[None]))
        prior = validated_prior(model, fit.candidates.spectra, *statistics)
    if prior or count > COARSE_ROWS:
        # With few views the prior also straightens the angles, which is slow, but then steps are cheap.
        for _ in range(3 if count < FEW_VIEWS * fit.data.width else 1):
            fit = _fitted_jointly(fit, model, shifting, schedule.JOINT[-1].steps(options.effort), prior)
    if must_fill(fit.angles, fit.data, options):
        spectra = filled(fit.data.first(count), model, fit.candidates.spectra, fit.angles, options)
        fit = replace(fit, candidates=replace(fit.candidates, spectra=spectra))
    return fit


def _fitted_jointly(
    fit: _Fit, model: ForwardModel, shifting: bool, steps: int, prior: Penalty | GivenPrior | None = None
) -> _Fit:
    """Image and poses fitted together, and then each stranded row moved."""
    data, rows, shifting = fit.data, fit.data.first(len(fit.angles)), shifting and not fit.held
    joint, poses = Joint(rows, model), Poses(fit.angles[None], torch.zeros_like(fit.angles[None]) if shifting else None)
    coordinates, prior = model.band.coordinates(fit.candidates.spectra), prior or model.prior
    for some in rounds(prior, steps * (SPARSE_STEPS if fit.held else 1)):
        coordinates, poses, cost = joint.fit(coordinates, poses, some, near(prior, coordinates), fit.held)
    candidates, residuals = (
        replace(fit.candidates, spectra=model.band.spectra(coordinates)),
        joint.residuals(coordinates, poses),
    )
    if fit.held:
        return replace(fit, candidates=candidates, variance=joint.variance(residuals))
    if poses.shifts is not None and (data.centring is not None or poses.shifts.std() > NEGLIGIBLE_SHIFT):
        data = data.moved(poses.shifts[0])
    elsewhere = place(rows, model, candidates)
    misses = joint.residuals(coordinates, Poses(elsewhere[None])).square().sum(1)
    angles = torch.where(misses < STRANDED * residuals.square().sum(1), elsewhere, poses.angles[0])
    return _Fit(data, candidates, angles, joint.variance(residuals), float(cost))


def _alike(fit: _Fit, other: _Fit) -> bool:
    """Whether all but a few rows lie at about the same angles. Those few would be moved as stranded."""
    return bool(wrap(fit.angles - other.angles).abs().quantile(ALIKE_SHARE) < ALIKE)


def _extended(fit: _Fit, model: ForwardModel, count: int) -> _Fit:
    """With angles for the first `count` rows."""
    others = replace(fit.data, order=fit.data.order[len(fit.angles) : count])
    if not len(others):
        return fit
    return replace(fit, angles=torch.cat([fit.angles, place(others, model, fit.candidates)]), held=False)


def _unfolded(data: Observations, model: ForwardModel, frame: Tensor) -> list[tuple[Candidates, Tensor]]:
    """A graph's answer, turned to match the angles `frame`.

    Annealing blurs the two sides of a nearly symmetric object into one. A graph of neighbours keeps them apart.
    """
    if (angles := graph_angles(data, NEIGHBOURS[-1])) is None:
        return []
    sign, offset = align_angles(angles, frame)
    angles = sign * angles + offset
    return [(from_angles(data, model, angles[None]), angles)]


def _unwarped(fit: _Fit, model: ForwardModel) -> list[_Fit]:
    """The angles that the moments ask for, if they are others.

    Sharp edges leak into a coarse band, whose fit warps the angles to explain that. Moments need no band.
    """
    rows = fit.data.first(len(fit.angles))
    angles = consistent_angles(rows, fit.angles)
    if (angles - fit.angles).std() < SLIGHT_WARP:
        return []
    return [
        replace(
            fit,
            candidates=replace(fit.candidates, spectra=from_angles(rows, model, angles[None]).spectra),
            angles=angles,
        )
    ]


def _model(data: Observations, stage: Stage, variance: Tensor) -> ForwardModel:
    bins = schedule.grid_bins(min(stage.cycles, data.diameter / 2), SAMPLES)
    return ForwardModel(data, stage.cycles, bins, variance.clamp_min(data.annealed(stage.temperature)))

"""The default solver."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tomokit import Estimate, Finding, Monitor, Problem, Representation, Solver
from tomokit.numerics import rebin_pmf
from tomokit_likelihood import schedule
from tomokit_likelihood.kernels import likelihood_kernels
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.centring import offset_grid, slipping
from tomokit_likelihood.model.distribution import fitted_pmf
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.misfit import Misfit
from tomokit_likelihood.model.models import Models, Report
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.refining.chain import NOT_RIGID, held_at, likelier_chain, loose
from tomokit_likelihood.refining.clean import refine_clean
from tomokit_likelihood.refining.noisy import refine_noisy
from tomokit_likelihood.refining.refinement import Refined
from tomokit_likelihood.refining.timeline import refine_in_time
from tomokit_likelihood.searching.basin import Basin, find_basin, started
from tomokit_likelihood.searching.search import rows_needed

CERTAIN = math.radians(0.5)  # An angle known this well is better fitted than summed over.
SEARCH_SHARE = 0.4
YARDSTICK_ROWS = 2000
MOST_LAYERS = 8  # Each one costs an image, and more hardly sharpen the angles.

# With less, runs ended 3 dB short and no other check saw it. The error of scarce data hides more.
LEAST_EFFORT_CLEAN, LEAST_EFFORT_SCARCE, LEAST_EFFORT_NOISY = 0.1, 0.25, 0.3
HURRIED = Finding("doubtful", "With so little effort, march may stop before it converges.", "Leave out --set effort.")


class March(Solver):
    """The marginal likelihood, maximised from coarse to fine over many starts."""

    name = "march"
    options_type = MarchOptions
    options: MarchOptions
    takes_start = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        layers, problem = problem.layers, replace(problem, layers=problem.layers[:, :MOST_LAYERS])
        model, effort, yardstick = problem.angle_model, self.options.effort, _yardstick(problem)
        if (state := monitor.resumed()) is not None:
            basin = Basin.restored(problem, state)
        else:
            report = _reporter(yardstick, monitor, "searching", 0, SEARCH_SHARE)
            basin = find_basin(problem, start, self.options, report)
            monitor.checkpoint(basin.state)
        misfit = Misfit.of(basin.data, basin.models[:1], model)

        if start is None and (angles := likelier_chain(misfit, layers)) is not None:
            basin = started(basin.data, Estimate(angles=basin.data.scatter(angles)), model, effort)
            if loose(misfit := Misfit.of(basin.data, basin.models[:1], model)):
                return _estimate(held_at(angles, misfit), basin, (NOT_RIGID,))

        refined = self._refine(basin, misfit, _reporter(yardstick, monitor, "refining", SEARCH_SHARE, 1))
        return _estimate(refined, basin, (HURRIED,) if effort < _least_effort(misfit) else ())

    def kernels(self, problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
        return likelihood_kernels(problem)

    def _refine(self, basin: Basin, misfit: Misfit, report: Report) -> Refined:
        problem, models = basin.data.problem, basin.models[:1]
        shifting = problem.shifts != "none" and (basin.data.centring is not None or slipping(misfit))
        if misfit.angle_error < CERTAIN:
            refined = refine_clean(misfit.inliers(), basin.models, shifting, self.options, report)
        else:
            data, offsets = offset_grid(basin.data, misfit) if shifting else (basin.data, None)
            if shifting:
                misfit = Misfit.of(data, models, problem.angle_model, offsets)
            refined = refine_noisy(misfit.inliers(), models, misfit, offsets, self.options, report)
        return refine_in_time(refined, self.options) if problem.ordered else refined


def _least_effort(misfit: Misfit) -> float:
    if misfit.angle_error < CERTAIN:
        return LEAST_EFFORT_CLEAN
    return LEAST_EFFORT_SCARCE if len(misfit.data) < rows_needed(misfit.data) else LEAST_EFFORT_NOISY


def _estimate(refined: Refined, basin: Basin, findings: tuple[Finding, ...]) -> Estimate:
    data = refined.data.moved(None if refined.poses.shifts is None else refined.poses.shifts[0])
    angles, model = data.scatter(refined.poses.angles[0]) % (2 * math.pi), data.problem.angle_model
    return Estimate(
        image=_image(data.problem.representation, refined.models),
        angles=angles,
        pmf=fitted_pmf(model, rebin_pmf(refined.counts, 2 * (model.bins // 2))),
        shifts=None if data.centring is None else data.centring + 0 * angles,
        rivals=basin.rivals if len(basin.rivals) else None,
        findings=findings,
    )


def _image(representation: Representation, models: Models) -> Tensor:
    return representation.synthesize(representation.constrain(representation.from_spectral(models.spectra[0, 0])))


def _reporter(yardstick: Marginal, monitor: Monitor, stage: str, first: float, last: float) -> Report:
    def report(fraction: float, models: Models) -> None:
        image = partial(_image, yardstick.band.representation, models)
        monitor.progress(first + (last - first) * fraction, stage, yardstick.expect(models[:1]).costs.mean(), image)

    return report


def _yardstick(problem: Problem) -> Marginal:
    """One likelihood to report progress by, since each stage's own has another band and heat."""
    data = Observations(problem, torch.arange(len(problem.layers), device=problem.device))
    data = replace(data, order=data.order[:: 1 + len(data) // YARDSTICK_ROWS])
    band = Band(data, math.inf, schedule.grid_bins(data.diameter / 2), max(problem.sigma**2, 1e-3 * data.spread))
    return Marginal(data, band, problem.angle_model, sided=False)

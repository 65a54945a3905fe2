"""A fan beam, beam hardening and the place of the axis: the numbers that change every template smoothly."""

import math
from dataclasses import replace
from itertools import chain, combinations

import torch
from torch import Tensor

from tomokit import Beam, Instrument
from tomokit_likelihood import schedule
from tomokit_likelihood.effects.effect import ROWS, Effect, settled
from tomokit_likelihood.model.calibration import AXIS, HARDENING, Linearisation, beam_places, numbers, with_numbers
from tomokit_likelihood.model.centring import axis_from_centroids
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.searching.first_solution import refitted

FEW_ROWS = 4  # A point source makes a fan for so many rows, and a cone for more.
STEPS, LONGEST_STEP = 8, 0.15

# An effect has to gain so many nats, plus a share of the misfit that remains, which real scans always have.
SIGNIFICANT, SHARE_OF_MISFIT = 8.0, 0.25
LEAST_BEND, LEAST_TILT = 0.06, math.radians(0.6)  # Less does no visible harm, and other small faults mimic it.

# Shares of the data's spread by which the templates may change: as good as not at all, and enough to mislead a search.
NEGLIGIBLE, MISLEADING = 1e-5, 0.03


class Geometry(Effect):
    """The numbers are fitted by Gauss-Newton steps. Each effect is kept if it helps to predict held-out rows."""

    repeats = True

    def applies(self) -> bool:
        return not self.problem.instrument.unknown.isdisjoint({"beam", "beam_parameters", "axis", "hardening"})

    def examine(self, solution: Solution) -> Solution:
        trial = on_trial(solution)
        instrument, width, free = trial.problem.instrument, trial.data.width, _supported(trial)
        # For parallel rays that cover the object, `Shifts` finds the axis at no further cost.
        plain = replace(instrument, axis=0.0).is_parallel(width) and not any(instrument.sampling.unseen)
        if plain and not (free or instrument.hardening):
            return solution
        if "axis" in instrument.unknown and trial.data.centring is None:
            free = [AXIS, *free]
        trial, change = calibrated(trial, free)
        if change < NEGLIGIBLE and solution.problem.instrument.sampling == instrument.sampling:
            return solution
        if change > MISLEADING:
            trial, _ = calibrated(self.searched_again(trial), free)
        instrument = trial.problem.instrument
        if "beam" in instrument.unknown and not instrument.beam_parameters.any():
            instrument = replace(instrument, beam=None, beam_parameters=torch.zeros(0))
        return replace(trial, data=trial.data.through(instrument))


def on_trial(solution: Solution) -> Solution:
    """On the projections as they were measured, and with a beam that has parameters."""
    problem, instrument = solution.problem, solution.problem.instrument
    if instrument.beam is None and "beam" in instrument.unknown:
        name = "cone" if instrument.sampling.mixed or instrument.sampling.rows > FEW_ROWS else "fan"
        beam = problem.registry.get(Beam, name)(replace(instrument.detector, source_distance=None))
        instrument = replace(instrument, beam=beam, beam_parameters=beam.initial())
    return as_measured(solution, instrument)


def as_measured(solution: Solution, instrument: Instrument | None = None) -> Solution:
    """On the projections whose masses and centroids preparation has left alone, and through `instrument` if given."""
    problem, instrument = solution.problem, instrument or solution.problem.instrument
    if problem.raw is None:
        return replace(solution, data=solution.data.through(instrument))
    sampling, angles = problem.raw.instrument.sampling, solution.residuals.poses.angles
    data = Observations(problem.through(replace(instrument, sampling=sampling)), solution.data.order)
    if "axis" in instrument.unknown:
        axis = sampling.step * axis_from_centroids(data.first(angles.shape[1]), angles[0])
        data = data.through(replace(data.problem.instrument, axis=axis))
    return refitted(solution, data, angles)


def calibrated(solution: Solution, free: list[int]) -> tuple[Solution, float]:
    """With the `free` numbers fitted and other effects absent, and by what share of the spread each row has changed."""
    instrument, width = solution.problem.instrument, solution.data.width
    absent, origin = [place for place in chain(*_optional(instrument)) if place not in free], numbers(instrument, width)
    for _ in range(STEPS):
        model, linear = _linearised(solution, shifting=solution.data.centring is not None)
        step, _ = linear.best(free, absent)
        step[free] *= min(1.0, LONGEST_STEP / (float(step.abs().max()) + 1e-9))
        instrument = with_numbers(instrument, width, linear.values + step)
        spectra = model.band.spectra(model.band.coordinates(solution.candidates.spectra[:1]) + linear.change(step))
        best = replace(solution.candidates[:1], spectra=spectra)
        solution = settled(replace(solution, data=solution.data.through(instrument), candidates=best))
        if linear.size(step) < 0.5:
            break
    whole = min(ROWS, len(solution.data)) * solution.data.spread / float(model.whitening.variance.mean()) / 2
    return solution, linear.size(numbers(instrument, width) - origin) / whole


def _optional(instrument: Instrument) -> list[list[int]]:
    """The places of each effect's numbers, for the effects that may be absent."""
    places = {"hardening": [HARDENING], "beam": beam_places(instrument)}
    return [places[name] for name in places if name in instrument.unknown]


def _supported(solution: Solution) -> list[int]:
    """The numbers that are worth fitting. Rows may shift freely here, so that no wobble passes for a fan."""
    instrument, optional = solution.problem.instrument, _optional(solution.problem.instrument)
    required = beam_places(instrument) if "beam_parameters" in instrument.unknown else []
    if not optional:
        return required
    model, linear = _linearised(solution, shifting=True)
    options = []
    for kept in chain(*(combinations(optional, count) for count in range(len(optional) + 1))):
        free = [*required, *chain(*kept)]
        step, gain = linear.best(free, [place for place in chain(*optional) if place not in free])
        if all(_matters(solution, linear.values + step, places) for places in kept):
            options.append((gain, len(kept), free))
    level = solution.residuals.typical / float(model.whitening.variance.mean())
    price = SIGNIFICANT * level + SHARE_OF_MISFIT * max(0.0, linear.misfit - max(options)[0])
    return max(options, key=lambda option: option[0] - price * option[1])[2]


def _matters(solution: Solution, values: Tensor, places: list[int]) -> bool:
    if places == [HARDENING]:
        return bool(values[HARDENING] > LEAST_BEND)
    instrument = with_numbers(solution.problem.instrument, solution.data.width, values)
    return bool(instrument.rays(solution.data.width, values.device)[0].abs().max() > LEAST_TILT)


def _linearised(solution: Solution, shifting: bool) -> tuple[ForwardModel, Linearisation]:
    data, stage, best = solution.data.first(ROWS), schedule.CALIBRATION, solution.candidates[:1]
    variance = solution.data.annealed(stage.temperature)
    model = ForwardModel(solution.data, stage.cycles, schedule.grid_bins(stage.cycles, 3), variance, fold=False)
    halves = [Marginal(half, model, solution.angle_model).expect(best) for half in data.halves()]
    sums, counts = torch.cat([half.sums for half in halves]), torch.cat([half.counts for half in halves])
    return model, Linearisation.of(model, model.band.coordinates(best.spectra), sums, counts, shifting)

"""Which effects a scan has: start, fit, test, and repeat.

Effects hide and mimic one another, so all that the residuals hint at are fitted together. The test then compares that
model with the one before it, and at last with each model that lacks one of its effects.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.effects.instrument import CALIBRATIONS
from tomokit_likelihood.effects.noise import with_likeliest_noise
from tomokit_likelihood.engine.holdout import SHARE
from tomokit_likelihood.models.observations import Departures
from tomokit_likelihood.models.sinogram import mean_rows
from tomokit_likelihood.models.solution import ITERATIONS, Search, Solution
from tomokit_likelihood.motions import MOTIONS
from tomokit_likelihood.motions.centroids import about_the_axis, centred
from tomokit_likelihood.motions.motion import USUAL

ROUNDS = 4
HINT = 3.0  # Standard errors. An effect that the present fit puts nearer to zero is not worth a fit of its own.
MISLEADING = 1.03  # A search is repeated if its model missed by so many times what the present one does.
OTHER_INSTRUMENT = 0.02  # In the units of its numbers.
STRAYS = 0.005  # It is also repeated if this share of its rows fits no view.


def with_effects(solution: Solution, search: Search | None, report: Callable[[float, Solution], None]) -> Solution:
    """With each effect that helps to predict held-out rows. There is no `search` after a given start."""
    instrument = solution.problem.instrument
    present = [
        name
        for name, each in CALIBRATIONS.items()
        if each.is_required(instrument) or (each.is_optional(instrument) and _values(solution, name).any())
    ]
    searched = _in_the_likelier_sense(_on_its_axis(replace(solution, calibrations=tuple(present))))
    solution = _without_negligible(searched.fitted(), MOTIONS) if searched.effects else searched
    has_strays = _has_strays(solution)
    for attempt in range(ROUNDS):
        report(attempt / ROUNDS, solution)
        effects, solution = solution.effects, with_likeliest_noise(solution)
        # An image that was found in misjudged noise hints at every effect, so a new search comes first.
        if search is None or not _was_misled(searched, solution):
            solution = _with_hinted_effects(solution)
        if search is not None and (has_strays or _was_misled(searched, solution)):
            has_strays, searched = False, _searched_again(solution, search)
            found = searched.fitted() if searched.effects else searched
            searched, solution = (solution, solution) if solution.beats(found) else (searched, found)
        elif solution.effects == effects:
            break
    effects, solution = solution.effects, _pruned(solution)
    solution = solution if solution.effects == effects else with_likeliest_noise(solution)
    report(1.0, solution)
    return solution.placed()


def _pruned(solution: Solution) -> Solution:
    """Without each effect that does not earn its place. Motions go first, since they can mimic most else."""
    solution = _without_negligible(solution, MOTIONS)
    for name in _optional(solution)[::-1]:
        solution = solution if name in MOTIONS else _without_negligible(solution, CALIBRATIONS)
        if name in solution.effects:
            # The present image is the better start, unless it has adapted to the effect.
            simpler = _without(solution, name)
            anew = replace(simpler, candidates=solution.refitted(simpler.data).candidates)
            simpler = min(simpler, anew, key=lambda each: each.posterior.mean_cost).fitted()
            solution = solution if solution.is_preferred_to(simpler) else simpler
    return solution


def _without(solution: Solution, name: str) -> Solution:
    data = replace(solution.data, motions={key: each for key, each in solution.data.motions.items() if key != name})
    if name in solution.calibrations:
        calibration = CALIBRATIONS[name]
        data = data.through(calibration.at(data.problem, 0 * calibration.values(data.problem)))
        data = replace(data, axis=0.0) if name == "axis" else data
    return replace(solution, data=data, calibrations=tuple(each for each in solution.calibrations if each != name))


def _values(solution: Solution, name: str) -> Tensor:
    """Of a calibration, with any part of the axis that is undone in the data."""
    return CALIBRATIONS[name].values(solution.problem) + (name == "axis") * solution.data.axis / 10


def _optional(solution: Solution) -> list[str]:
    """The effects that the data are to decide on."""
    problem = solution.problem
    motions = [name for name, each in MOTIONS.items() if each.is_allowed(problem) and not each.needs_rows]
    motions = [name for name in motions if name != "across" or problem.shifts == "auto" or name not in solution.effects]
    return [*(name for name, each in CALIBRATIONS.items() if each.is_optional(problem.instrument)), *motions]


def _with_hinted_effects(solution: Solution) -> Solution:
    """If score tests hint at any effect: with those motions and the whole instrument, where the test prefers that."""
    absent = [name for name in _optional(solution) if name not in solution.effects]
    motions = _hinted_motions(solution, [name for name in absent if name in MOTIONS])
    calibrations = [name for name in absent if name in CALIBRATIONS]
    if not (motions or (calibrations and _hints_at(solution, calibrations))):
        return solution
    trial = replace(solution, data=solution.data.moving(motions), calibrations=(*solution.calibrations, *calibrations))
    trial = _without_negligible(trial.fitted(), MOTIONS)
    return trial if trial.is_preferred_to(solution) else solution


def _hinted_motions(solution: Solution, names: list[str]) -> dict[str, Departures]:
    problem, hinted = solution.problem, {}
    rest = problem.layers.new_zeros(len(problem.layers))
    motions = {name: Departures(rest, USUAL * MOTIONS[name].unit(problem)) for name in names}
    own = solution.posterior_of(solution.posterior.data.moving(motions), solution.variance).own if names else {}
    for name, departures in motions.items():
        spread, score = MOTIONS[name].spread(own[name], departures.spread)
        if score > HINT and MOTIONS[name].matters(problem, spread):
            hinted[name] = replace(departures, spread=spread)
    return hinted


def _hints_at(solution: Solution, names: list[str]) -> bool:
    """Whether one step takes any of these calibrations far from zero."""
    linear = mean_rows(solution.posterior, [*solution.calibrations, *names])
    steps, deviations = linear.step(ITERATIONS).shared, linear.covariance(ITERATIONS).diagonal().sqrt()
    errors = dict(zip(steps, deviations.split([len(each) for each in steps.values()]), strict=True))
    return any(
        (steps[name].abs() > HINT * errors[name]).any()
        and CALIBRATIONS[name].matters(solution.problem, steps[name].cpu())
        for name in names
    )


def _without_negligible(solution: Solution, names: Collection[str]) -> Solution:
    problem, data = solution.problem, solution.data
    for name in [name for name in _optional(solution) if name in names and name in solution.effects]:
        if name in MOTIONS:
            matters = MOTIONS[name].matters(problem, data.motions[name].spread)
        else:
            matters = CALIBRATIONS[name].matters(problem, _values(solution, name))
        if not matters:
            solution = _without(solution, name)
    return solution


def _searched_again(solution: Solution, search: Search) -> Solution:
    """Without the stray rows, and with no shifts that were fitted to an image which may be wrong."""
    solution = solution.placed()
    data = centred(solution.data) if "across" in solution.data.motions else solution.data
    found = search(replace(data, order=solution.whole_posterior.inliers().order))
    return _on_its_axis(replace(found, data=data, calibrations=solution.calibrations))


def _on_its_axis(solution: Solution) -> Solution:
    """Rows that were centred on their centroids show the object about its own centre, and say nothing of the axis."""
    if "across" not in solution.data.motions:
        return solution
    free = "axis" in solution.problem.instrument.unknown
    solution = solution.refitted(about_the_axis(solution.data, solution.whole_posterior.angles, free))
    solution = replace(solution, calibrations=tuple(dict.fromkeys([*solution.calibrations, *["axis"] * free])))
    return solution if MOTIONS["across"].is_allowed(solution.problem) else _without(solution, "across")


def _in_the_likelier_sense(solution: Solution) -> Solution:
    """A coarse search hardly tells an image from its mirror image, whose rays would tilt the other way."""
    instrument = solution.problem.instrument
    if not instrument.rays(solution.data.width, solution.problem.device)[0].any():
        return solution
    mirrored = solution.data.through(replace(instrument, clockwise=not instrument.clockwise))
    solution, other = solution.fitted(), replace(solution, data=mirrored).fitted()
    return other if other.beats(solution) else solution


def _has_strays(solution: Solution) -> bool:
    rows = len(solution.posterior.data)
    return rows - len(solution.posterior.inliers()) > 1 + STRAYS * rows


def _was_misled(searched: Solution, present: Solution) -> bool:
    """Whether the search supposed another model than the present one, and missed the rows by more for it."""

    def misfit(solution: Solution) -> float:
        """Against the noise. What the search's own annealing covers does not count."""
        least = schedule.FINAL_ROUND.temperature * solution.data.spread
        return max(solution.posterior.typical, least) / (solution.problem.sigma**2 + 1e-30)

    kinds = [(type(each.problem.instrument.noise), len(each.effects)) for each in (searched, present)]
    differs = kinds[0] != kinds[1] or present.distance(searched) > OTHER_INSTRUMENT
    return differs and misfit(searched) > (MISLEADING + SHARE * present.model_error) * misfit(present)

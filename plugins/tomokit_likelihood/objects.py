"""From one coarse solution to one for each object that the projections show."""

from dataclasses import replace

from tomokit import Finding, Problem
from tomokit_likelihood.effects import effects_of, explained
from tomokit_likelihood.effects.geometry import as_measured
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.searching.classes import FEWEST_ROWS, divided, is_explained
from tomokit_likelihood.searching.first_solution import Searcher, carried_to, oriented

MOST_CLASSES = 6


def each_object(problem: Problem, solution: Solution, searcher: Searcher) -> list[Solution]:
    """After each new class the commonest one finds the instrument anew, since the mixture may have misled it."""
    solutions, given, tools = [solution], problem.classes, (searcher.options, searcher.search)
    known = replace(problem, instrument=replace(problem.instrument, unknown=frozenset()))
    while len(solutions) < (given or (MOST_CLASSES if solution.held is None else 1)):
        if len(parts := _with_one_more(solutions, given is not None, searcher)) == len(solutions):
            solutions = parts
            break
        first, *others = (_without_effects(each, searcher.problem) for each in parts)
        first = explained(as_measured(first), effects_of(problem, *tools))
        solutions = [
            first,
            *(
                explained(carried_to(other, other.data.through(first.problem.instrument)), effects_of(known, *tools))
                for other in others
            ),
        ]
    if len(solutions) < (given or 1):
        reason = f"The projections give only {len(solutions)} of the {given} classes that were asked for."
        finding = Finding("doubtful", reason, f"A class needs {FEWEST_ROWS} projections. Leave out --classes.")
        solutions[0] = replace(solutions[0], findings=(*solutions[0].findings, finding))
    return [oriented(each) for each in solutions]


def _with_one_more(solutions: list[Solution], insist: bool, searcher: Searcher) -> list[Solution]:
    """A mixture passes for shifts, and undoing those hides it. So shifts that explain too little are first ignored."""
    first = solutions[0]
    if len(solutions) == 1 and first.data.centring is not None and not is_explained(first):
        plain = replace(_without_effects(first, searcher.problem), shifting=False)
        if plain.data.centring is None and len(parts := divided([plain], False, searcher.search)) > 1:
            return parts
    return divided(solutions, insist, searcher.search)


def _without_effects(solution: Solution, problem: Problem) -> Solution:
    data = Observations(problem, solution.data.order, solution.data.centring if problem.shifts == "each" else None)
    return carried_to(solution, data)

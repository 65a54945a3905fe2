"""Several filaments among the class averages: one is found, its classes are set aside, and the rest are tried anew."""

import torch
from torch import Tensor

from tomokit_filament.model.batches import Candidates
from tomokit_filament.preparation.averages import Averages
from tomokit_filament.preparation.strips import Strips
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.search import Search
from tomokit_filament.solving.single import solve
from tomokit_filament.solving.solution import Solution
from tomokit_filament.solving.symmetry import with_symmetry

MOST_POLYMORPHS = 4
FEWEST_CLASSES = 4  # With fewer, held-out classes cannot speak for a polymorph.
SUSPICIOUS = 0.06  # A mean unexplained share beyond which the classes may be a mixture.
CLEARER = 0.5  # A polymorph must leave at most this much of what one image for all leaves unexplained.
PREDICTIVE = 0.25  # Classes that were left over are a polymorph if they predict all but this share of one another.
CROWDED, WIDENING = 0.2, 1.25  # If the disk's rim has this share of the peak density, it grows by this factor.


def find_polymorphs(context: Context, averages: Averages, places: Tensor, wanted: int | None) -> list[Solution]:
    """The commonest first. `places` are the averages' own in the input. A class that is in none is junk."""
    solutions: list[Solution] = []
    while len(solutions) < (wanted or MOST_POLYMORPHS) and len(places) >= (FEWEST_CLASSES if solutions else 1):
        strips, whole = _widely(context, Strips.of(averages), places)
        to_come = None if wanted is None else wanted - len(solutions) - 1
        solution = with_symmetry(context, whole if to_come == 0 else _purest(context, strips, places, whole, to_come))
        if solutions and wanted is None and not _is_predictive(solution):
            break
        solutions.append(solution)
        others = ~torch.isin(places, solution.members)
        averages, places = averages[others], places[others]
    return sorted(solutions, key=lambda solution: -len(solution.members))


def _widely(context: Context, strips: Strips, places: Tensor) -> tuple[Strips, Solution]:
    """One image for all, on a wider disk if need be: a thin arm hardly shows in the profiles that gave the radius."""
    solution = solve(context, strips, places)
    for _ in range(2):
        if solution.rim_density < CROWDED or WIDENING * strips.outline.radius > strips.averages.reach:
            break
        strips = strips.widened(WIDENING)
        solution = solve(context, strips, places)
    return strips, solution


def _purest(context: Context, strips: Strips, places: Tensor, whole: Solution, to_come: int | None) -> Solution:
    """`whole`, or the better of two parts if held-out classes prefer it. `to_come` polymorphs are known to remain."""
    needed = bool(to_come) and len(places) - len(whole.members) < FEWEST_CLASSES
    if len(places) < 2 * FEWEST_CLASSES or not (needed or _left_over(whole) > SUSPICIOUS):
        return whole
    search = Search(context, strips, context.symmetry or 1, members=2)
    pair = context.step("sorting", Candidates, search.fresh)[0][:2]
    first = search.marginals[-1].posteriors(pair)[0].sum((1, 3, 4)).argmax(1) == 0
    parts = [
        solve(context, strips, places, group, rounds=2) for group in (first, ~first) if group.sum() >= FEWEST_CLASSES
    ]
    parts = [part for part in parts if len(part.members) >= FEWEST_CLASSES and (needed or _is_clearer(part, whole))]
    return min(parts, key=_left_over, default=whole)


def _is_clearer(part: Solution, whole: Solution) -> bool:
    """Judged on the classes that both explain."""
    ours = part.unexplained(part.held_out)[torch.isin(part.members, whole.members)]
    theirs = whole.unexplained(whole.held_out)[torch.isin(whole.members, part.members)]
    return _is_predictive(part) and (not len(ours) or bool(ours.mean() < CLEARER * theirs.mean()))


def _is_predictive(solution: Solution) -> bool:
    return (
        len(solution.members) >= FEWEST_CLASSES and float(solution.unexplained(solution.held_out).median()) < PREDICTIVE
    )


def _left_over(solution: Solution) -> float:
    return float(solution.unexplained(solution.held_out).mean())

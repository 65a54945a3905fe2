"""Several filaments among the class averages: one is found, its classes are set aside, and the rest are tried anew.

One image can join half a turn of one polymorph to half a turn of another, and reject as junk what contradicts it.
So the classes are also grouped by their overlaps, and each group is given an image of its own.
"""

from dataclasses import replace

import torch
from torch import Tensor

from tomokit_filament.averages import Averages
from tomokit_filament.context import Context
from tomokit_filament.model import similarity
from tomokit_filament.search import SAME
from tomokit_filament.solution import Solution, solve, solve_recutting, with_symmetry
from tomokit_filament.strips import Strips
from tomokit_likelihood.toolkit import prefer

MOST_POLYMORPHS = 4
FEWEST_CLASSES = 4  # With fewer, held-out classes cannot speak for a polymorph.
LINKED = 0.08  # Two strips overlap if their mismatch is at most this much above the usual best one.
SUSPICIOUS = 0.06  # A mean unexplained share beyond which the classes may be a mixture.
PREDICTIVE = 0.25  # Classes are a polymorph only if they predict all but this share of one another.
SAME_TWIST = 0.15  # Filaments of one kind differ in their crossovers by up to this share.

OVERLAP_SIZE = 26  # Pixels across the disk, at which strips are compared with one another.
LEAST_OVERLAP = 0.4  # Of a strip's length. Over less, unrelated strips often agree.


def find_polymorphs(context: Context, averages: Averages, places: Tensor, wanted: int | None) -> list[Solution]:
    """The commonest first. `places` are the averages' own in the input. A class that is in none is junk."""
    solutions: list[Solution] = []
    neighbours = []
    while len(solutions) < (wanted or MOST_POLYMORPHS) and len(places) >= (FEWEST_CLASSES if solutions else 1):
        strips, solution = solve_recutting(context, Strips.of(averages), places)
        mismatch = mismatches(strips, solution.twist)
        linked = mismatch < mismatch.amin(1).median() + LINKED
        if wanted is None or len(solutions) < wanted - 1:
            solution = _unmixed(context, strips, places, solution, mismatch, linked, wanted is not None)
        is_new = _is_predictive(solution) and not any(_alike(context, solution, each) for each in solutions)
        if solutions and wanted is None and not is_new:
            break
        solutions.append(with_symmetry(context, solution))
        others = ~torch.isin(places, solution.members)
        neighbours.append(places[others & linked[:, ~others].any(1)])
        averages, places = averages[others], places[others]
    solutions = [replace(each, rejected_neighbours=len(near)) for each, near in zip(solutions, neighbours, strict=True)]
    return sorted(solutions, key=lambda solution: -len(solution.members))


def _unmixed(
    context: Context, strips: Strips, places: Tensor, whole: Solution, mismatch: Tensor, linked: Tensor, needed: bool
) -> Solution:
    """`whole`, or the better of two parts if held-out classes prefer two images or two are `needed`."""
    groups, kept = two_groups(mismatch, FEWEST_CLASSES), torch.isin(places, whole.members)
    if not groups:
        return whole
    unlinked = not linked[groups[0]][:, groups[1]].any()
    if not (needed or unlinked or linked[kept][:, ~kept].any() or whole.unexplained.mean() > SUSPICIOUS):
        return whole
    parts = [solve(context, strips, places, whole.order, group, rounds=2) for group in groups]
    costs = torch.full((3, len(places)), torch.inf, device=places.device)
    for row, each in zip(costs, (whole, *parts), strict=True):
        row[torch.isin(places, each.members)] = each.rows.costs(each.held_out)
    costs = costs.clamp_max(costs[costs.isfinite()].max())  # Junk counts as the worst class that is kept.
    clearer = prefer(costs[1:].amin(0), costs[0]) and not _alike(context, *parts)
    parts = [part for part in parts if _is_predictive(part) and len(part.members) <= len(places) - FEWEST_CLASSES]
    return min(parts, key=lambda part: float(part.unexplained.mean())) if parts and (clearer or needed) else whole


def _alike(context: Context, first: Solution, second: Solution) -> bool:
    """In their images, on the first one's disk, and in their crossovers."""
    image, other = first.fit.images[0], second.on_disk(first.strips.outline.radius)
    same_twist = abs(first.crossover / second.crossover - 1) < SAME_TWIST
    return same_twist and bool(similarity(context.sections(len(image)), image, other) >= SAME)


def _is_predictive(solution: Solution) -> bool:
    return len(solution.members) >= FEWEST_CLASSES and float(solution.unexplained.median()) < PREDICTIVE


def mismatches(strips: Strips, twist: float) -> Tensor:
    """(K, K): 1 less the correlation of two strips' signals, at the best overlap. It is near 0 or else near ½."""
    rows = strips.rows(min(OVERLAP_SIZE, strips.size), 2 * twist)
    detail, groups = rows.values - rows.mean_view, len(rows.places)
    mirrored = detail * detail.new_tensor([1, -1])[:, None, None]
    others = torch.stack([detail, mirrored, detail.flip(2), mirrored.flip(2)])
    best = detail.new_ones(len(detail), len(detail))
    for length in range(max(1, round(LEAST_OVERLAP * groups)), groups + 1):
        # The flips of the second strip, and the transpose, supply all the other ways to overlap.
        for end in detail[:, :, -length:].flatten(1), detail.flip(2)[:, :, -length:].flatten(1):
            start = others[:, :, :, :length].flatten(2)
            energy = end.square().sum(1)[:, None] + start.square().sum(2)[:, None]
            signal = torch.maximum(energy - end.shape[1] * (rows.variances + rows.variances[:, None]), energy / 4)
            best = torch.minimum(best, (1 - 2 * end @ start.mT / signal).amin(0))
    return torch.minimum(best, best.T).fill_diagonal_(torch.inf)


def two_groups(mismatches: Tensor, fewest: int) -> list[Tensor]:
    """Masks (K,) of the last two groups of at least `fewest` to be joined, as ever worse matches are admitted."""
    count = len(mismatches)
    labels, groups = list(range(count)), []
    for pair in mismatches.flatten().argsort(stable=True).tolist():
        first, second = labels[pair // count], labels[pair % count]
        if first != second:
            if min(labels.count(first), labels.count(second)) >= fewest:
                groups = [[label == each for label in labels] for each in (first, second)]
            labels = [first if label == second else label for label in labels]
    return [torch.tensor(group, device=mismatches.device) for group in groups]

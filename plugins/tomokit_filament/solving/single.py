"""One cross-section from strips that are mostly of one filament."""

from dataclasses import replace

import torch
from torch import Tensor

from tomokit_filament.model.batches import Fits
from tomokit_filament.model.likeness import likeness
from tomokit_filament.preparation.strips import Strips
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.refinement import Refinement
from tomokit_filament.solving.search import ROUNDS, SAME, Found, Search
from tomokit_filament.solving.solution import Solution

FINALISTS = 4
JUNK_RATIO = 2.0  # A junk strip's misfit over its noise exceeds the median strip's by this factor,
JUNK_SHARE = 0.1  # and the excess is at least this share of how much the views differ.
MENDINGS = 2
RECUTS = 2
DISPLACED = 0.025  # In radii. A search on strips that lay further than this from their axes is repeated.
CROWDED, WIDENING = 0.2, 1.25  # If the disk's rim has this share of the peak density, it grows by this factor.


def solve_recutting(context: Context, strips: Strips, places: Tensor) -> tuple[Strips, Solution]:
    """One image, and the strips that it came from. They are cut again if the image shows that they were cut badly.

    A thin arm hardly shows in the profiles that gave the radius, and a halo makes the centroids noisy.
    """
    solution = solve(context, strips, places, context.symmetry or 1)
    for _ in range(RECUTS):
        kept, radius = torch.isin(places, solution.members), strips.outline.radius
        crowded = solution.rim_density >= CROWDED and WIDENING * radius <= strips.averages.reach
        displaced = strips[kept].displacement(solution.strips) >= DISPLACED
        if not (crowded or displaced):
            break
        strips = strips.updated(kept, solution.strips, WIDENING * radius if crowded else radius)
        witnesses, solution = solution.witnesses, solve(context, strips, places, solution.order)
        if displaced:  # Strips that one answer has aligned draw all starts to it.
            solution = replace(solution, witnesses=min(witnesses, solution.witnesses))
    return strips, solution


def solve(
    context: Context, strips: Strips, members: Tensor, order: int, trusted: Tensor | None = None, rounds: int = ROUNDS
) -> Solution:
    """Search among the `trusted` (K,) strips or all, choose among the finalists, and keep the strips that fit."""
    searched = strips if trusted is None else strips[trusted]
    found = Search(context, searched, order).run(rounds)
    refinement = Refinement(context, searched, float(found.candidates.sweeps[0]), order)
    fits, costs = refinement.fit(refinement.place(found.candidates[_distinct(refinement, found)]))
    fits, costs = fits[costs.argsort()], costs.sort().values
    rival = likeness(refinement.section, fits.images[0], fits.images) < SAME
    agreeing = likeness(refinement.section, fits.images[0], found.candidates.images) >= SAME

    refinement, fit = Refinement(context, strips, float(fits.sweeps[0]), order), fits[:1]
    fit = fit if trusted is None else refinement.place(fit)
    kept = fitting(refinement, fit, trusted)
    strips, fit = recut(strips[kept], fit.of_strips(kept))
    refinement = Refinement(context, strips, float(fit.sweeps[0]), order)
    fit, held_out = mended(refinement, fit)
    return Solution(
        members=members[kept],
        strips=strips,
        rows=refinement.rows,
        fit=fit,
        misfits=refinement.joint.misfits(fit)[0],
        held_out=held_out,
        witnesses=int((agreeing & found.independent).sum()),
        rivals=fits[rival],
        deficits=(costs - costs[0])[rival],
        order=order,
    )


def fitting(refinement: Refinement, fit: Fits, trusted: Tensor | None = None) -> Tensor:
    """(K,): which strips are no junk, by the standard of the `trusted` ones or of all."""
    rows, misfits = refinement.rows, refinement.joint.misfits(fit)[0] / fit.gains[0].square()
    noise = rows.variances / fit.gains[0].square()
    usual = (misfits / noise)[slice(None) if trusted is None else trusted].median()
    excess = (misfits - usual * noise) * rows.values[0].numel() / rows.spread
    return (misfits < JUNK_RATIO * usual * noise) | (excess < JUNK_SHARE)


def recut(strips: Strips, fit: Fits) -> tuple[Strips, Fits]:
    """The strips cut along the axes that `fit` found, and `fit` as it then applies."""
    zeros, gains = torch.zeros_like(fit.shifts), fit.gains / fit.gains.median()
    moved = replace(fit, shifts=zeros, slopes=zeros, gains=fit.gains / gains)
    return strips.realigned(fit.shifts[0], fit.slopes[0], gains[0]), moved


def mended(refinement: Refinement, fit: Fits) -> tuple[Fits, Tensor]:
    """`fit` refined, with strips moved to where the others say that they belong, and its held-out misfits."""
    fit, cost = refinement.fit(fit)
    held_out, proposal = refinement.hold_out(fit)
    for _ in range(MENDINGS):
        turned = 1 - (refinement.order * (proposal.angles - fit.angles)).cos()
        if not ((turned > 0.02) | (proposal.polarities != fit.polarities)).any():
            break
        proposal, proposed_cost = refinement.fit(proposal)
        if proposed_cost >= cost:
            break
        fit, cost = proposal, proposed_cost
        held_out, proposal = refinement.hold_out(fit)
    return fit, held_out


def _distinct(refinement: Refinement, found: Found) -> list[int]:
    """The best candidate of each of the best few answers."""
    images, chosen = found.candidates.images, [0]
    for index in range(1, len(images)):
        if len(chosen) < FINALISTS and likeness(refinement.section, images[index], images[chosen]).max() < SAME:
            chosen.append(index)
    return chosen

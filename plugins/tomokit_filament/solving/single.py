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

"""One cross-section, with the evidence for it, from strips that are mostly of one filament."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tomokit_filament.averages import centred
from tomokit_filament.context import Context
from tomokit_filament.model import Candidates, Fits, asymmetry, similarity
from tomokit_filament.refinement import Refinement
from tomokit_filament.search import ROUNDS, SAME, search
from tomokit_filament.strips import Rows, Strips
from tomokit_likelihood.toolkit import prefer

FINALISTS = 4
JUNK_RATIO = 2.0  # A junk strip's misfit over its noise exceeds the median strip's by this factor,
JUNK_SHARE = 0.1  # and the excess is at least this share of how much the views differ.
RETRIES = 2  # Of cutting the strips, and of placing them.
DISPLACED = 0.025  # In radii. A search on strips that lay further than this from their axes is repeated.
RIM = 0.88  # Of the radius.
CROWDED, WIDENING = 0.2, 1.25  # If the disk's rim has this share of the peak density, it grows by this factor.

ORDERS = (6, 5, 4, 3, 2)
NEARLY = 0.3  # The share of an image's detail that may break a symmetry which is worth trying.
REPEAT = 1.5  # Periods of an odd symmetry that the views must span to show it.


@dataclass(frozen=True, kw_only=True)
class Solution:
    members: Tensor
    """(K,): the class averages that it explains, as places in the input."""

    strips: Strips
    rows: Rows

    fit: Fits
    """A batch of one."""

    misfits: Tensor
    held_out: Tensor
    """(K,) each: the mean squared residual of `rows`, and the same against images that were made without them."""

    agreeing_starts: int
    """How many independent starts reached this answer."""

    alternatives: Fits
    deficits: Tensor
    """The best answers that differ from it, and the log-likelihood (S,) by which each falls short."""

    is_ambiguous: bool
    """Whether held-out strips fail to prefer it to the first of those."""

    order: int

    rejected_neighbours: int = 0
    """How many classes it leaves out although they overlap one of its own."""

    offered: int | None = None
    """An order of symmetry that the data allow but do not establish."""

    @property
    def twist(self) -> float:
        return float(self.fit.twists[0])

    @property
    def crossover(self) -> float:
        return self.strips.crossover(self.twist)

    @property
    def period(self) -> float:
        """The radians after which the views repeat, or their mirror images do."""
        return 2 * math.pi / math.lcm(2, self.order)

    @property
    def widest_gap(self) -> float:
        """Radians of views that no strip holds, not even as a mirror image or a symmetric copy."""
        middles = (self.fit.angles[0] % self.period).sort().values
        return max(0.0, float(torch.cat([middles, middles[:1] + self.period]).diff().max()) - self.twist)

    @property
    def rim_density(self) -> float:
        """The highest density near the disk's edge, as a share of the highest of all."""
        image = self.fit.images[0]
        places = centred(len(image), image.device) * (2 / len(image))
        return float((image * (places.square() + places[:, None].square() > RIM**2)).max() / image.max())

    def on_disk(self, radius: float) -> Tensor:
        """(1, n, n): the image over a disk of another `radius`."""
        images = self.fit.images
        size = images.shape[-1]
        places = centred(size, images.device) * (2 * radius / (size * self.strips.outline.radius))
        grid = torch.stack(torch.meshgrid(places, places, indexing="xy"), dim=-1)
        return grid_sample(images[None], grid[None], "bicubic", align_corners=False)[0]

    @property
    def unexplained(self) -> Tensor:
        """(K,): what the held-out misfits hold beyond the noise, as a share of how much the views differ."""
        return self.rows.share(self.held_out - self.rows.variances)


def solve_recutting(context: Context, strips: Strips, places: Tensor) -> tuple[Strips, Solution]:
    """One image, and the strips that it came from. They are cut again if the image shows that they were cut badly.

    A thin arm hardly shows in the profiles that gave the radius, and a halo makes the centroids noisy.
    """
    solution = solve(context, strips, places, context.symmetry or 1)
    for _ in range(RETRIES):
        kept, radius = torch.isin(places, solution.members), strips.outline.radius
        crowded = solution.rim_density >= CROWDED and WIDENING * radius <= strips.averages.reach
        displaced = strips[kept].displacement(solution.strips) >= DISPLACED
        if not (crowded or displaced):
            break
        strips = strips.updated(kept, solution.strips, WIDENING * radius if crowded else radius)
        agreeing_starts, solution = solution.agreeing_starts, solve(context, strips, places, solution.order)
        if displaced:  # Strips that one answer has aligned draw all starts to it.
            solution = replace(solution, agreeing_starts=min(agreeing_starts, solution.agreeing_starts))
    return strips, solution


def solve(
    context: Context, strips: Strips, members: Tensor, order: int, trusted: Tensor | None = None, rounds: int = ROUNDS
) -> Solution:
    """Search among the `trusted` (K,) strips or all, choose among the finalists, and keep the strips that fit."""
    searched = strips if trusted is None else strips[trusted]
    found = search(context, searched, order, rounds)
    refinement = Refinement(context, searched, float(found.twists[0]), order)
    finalists = found[_distinct(refinement, found)]
    fits, costs = refinement.fit(refinement.place(finalists))
    # A start agrees if it is like the winner both before and after its fit. So a hop's parent never confirms it.
    winner = finalists.images[costs.argmin()], fits.images[costs.argmin()]
    agreeing = torch.minimum(*(similarity(refinement.section, image, found.images) for image in winner)) >= SAME
    fits, costs = fits[costs.argsort()], costs.sort().values
    different = similarity(refinement.section, fits.images[0], fits.images) < SAME
    is_ambiguous = bool(different.any()) and not refinement.prefers(fits[:1], fits[different][:1])

    refinement, fit = Refinement(context, strips, float(fits.twists[0]), order), fits[:1]
    fit = fit if trusted is None else refinement.place(fit)
    kept = fitting(refinement, fit, trusted)
    fit = fit.of_strips(kept)
    gains = fit.gains / fit.gains.median()
    strips = strips[kept].realigned(fit.shifts[0], fit.slopes[0], gains[0])
    fit = replace(fit, shifts=0 * fit.shifts, slopes=0 * fit.slopes, gains=fit.gains / gains)
    refinement = Refinement(context, strips, float(fit.twists[0]), order)
    fit, held_out = reassigned(refinement, fit)
    return Solution(
        members=members[kept],
        strips=strips,
        rows=refinement.rows,
        fit=fit,
        misfits=refinement.misfits(fit)[0],
        held_out=held_out,
        agreeing_starts=int(agreeing.sum()),
        alternatives=fits[different],
        deficits=(costs - costs[0])[different],
        is_ambiguous=is_ambiguous,
        order=order,
    )


def fitting(refinement: Refinement, fit: Fits, trusted: Tensor | None = None) -> Tensor:
    """(K,): which strips are no junk, by the standard of the `trusted` ones or of all."""
    rows, misfits = refinement.rows, refinement.misfits(fit)[0]
    usual = rows.variances * (misfits / rows.variances)[slice(None) if trusted is None else trusted].median()
    return (misfits < JUNK_RATIO * usual) | (rows.share(misfits - usual) / fit.gains[0].square() < JUNK_SHARE)


def reassigned(refinement: Refinement, fit: Fits) -> tuple[Fits, Tensor]:
    """`fit` refined, with strips moved to where the others say that they belong, and its held-out misfits."""
    fit, cost = refinement.fit(fit)
    held_out, proposal = refinement.hold_out(fit)
    for _ in range(RETRIES):
        turned = 1 - (refinement.order * (proposal.angles - fit.angles)).cos()
        if not ((turned > 0.02) | (proposal.polarities != fit.polarities)).any():
            break
        proposal, proposed_cost = refinement.fit(proposal)
        if proposed_cost >= cost:
            break
        fit, cost = proposal, proposed_cost
        held_out, proposal = refinement.hold_out(fit)
    return fit, held_out


def _distinct(refinement: Refinement, found: Candidates) -> list[int]:
    """The best candidate of each of the best few answers."""
    images, chosen = found.images, [0]
    for index in range(1, len(images)):
        if len(chosen) < FINALISTS and similarity(refinement.section, images[index], images[chosen]).max() < SAME:
            chosen.append(index)
    return chosen


def with_symmetry(context: Context, solution: Solution) -> Solution:
    """With the highest order that held-out strips do not speak against. One that they cannot show is only offered.

    The views of a symmetric filament repeat, so an answer without symmetry may heap all strips on a part of the turn.
    That distorts its image. So a gap widens the choice of orders, and each is searched for afresh.
    """
    if context.symmetry is not None or len(solution.members) < 2:
        return solution
    image, allowed = solution.fit.images[0], NEARLY + min(NEARLY, solution.widest_gap / math.pi)
    for order in ORDERS:
        if asymmetry(context.sections(len(image)), image, order) > allowed:
            continue
        symmetric = solve(context, solution.strips, solution.members, order, rounds=2)
        if len(symmetric.members) < len(solution.members):  # What contradicts a symmetry is no junk.
            continue
        free, imposed = (each.rows.costs(each.held_out) for each in (solution, symmetric))
        if prefer(free, imposed, solution.fit.angles[0]):
            continue
        # An even order shows in every strip, as a mirror line along its axis. An odd one shows only in a repeat.
        shown = order % 2 == 0 or math.pi - solution.widest_gap > REPEAT * math.pi / order
        if shown or prefer(imposed, free, solution.fit.angles[0]):
            return symmetric
        solution = replace(solution, offered=solution.offered or order)
    return solution

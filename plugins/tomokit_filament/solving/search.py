"""Finding the best optimum: rounds of fresh starts and of hops, each marched from coarse to fine."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from tomokit_filament.model.batches import Candidates
from tomokit_filament.model.likeness import likeness
from tomokit_filament.model.marginal import SMEARS, Marginal
from tomokit_filament.preparation.strips import Strips
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.starts import hops, random_starts
from tomokit_likelihood.toolkit import race

# Pixels across the disk, the noise that is added as a share of the strips' spread, and evaluations.
# Any hotter, and the sweep collapses, since a round image is explained by no twist at all.
STAGES = ((18, 0.01, 25), (26, 0.003, 20), (32, 0.001, 25))
STARTS, SURVIVORS = 64, (16, 6, 6)
HOPS, HOP_SURVIVORS = 32, (6, 2, 1)
ROUNDS = 4
WITNESSES = 3  # Independent starts that must reach the leader for the search to end early.
SAME = 0.85  # Two images whose likeness is at least this are one answer.
GAIN = 3.0  # The log-likelihood that a hop must gain.


@dataclass(frozen=True)
class Found:
    """The best of all the starts, best first."""

    candidates: Candidates

    independent: Tensor
    """(S,): false for a hop, which is no witness to its parent."""


class Search:
    def __init__(self, context: Context, strips: Strips, order: int) -> None:
        self.context = context
        self.sweep = strips.likely_sweep() if context.crossover is None else math.pi * strips.length / context.crossover
        self.marginals: list[Marginal] = []
        for size, temperature, _ in STAGES:
            section = context.sections(min(size, strips.size))
            smears = SMEARS if self.marginals else SMEARS[:1]  # The first stage is too coarse to see a smear.
            self.marginals.append(Marginal(section, strips.rows(section.size, self.sweep), temperature, order, smears))

    def run(self, rounds: int = ROUNDS) -> Found:
        """More rounds for as long as hops gain or few starts agree."""
        context, section = self.context, self.marginals[-1].section
        pool, costs = context.step("searching", Candidates, partial(self._fresh, self.sweep))
        independent = torch.ones_like(costs, dtype=torch.bool)
        rounds = math.ceil(rounds * min(1, context.effort))
        for attempt in range(1, rounds + 1):
            leader, least = pool[[int(costs.argmin())]], costs.min()
            hopped, cost = context.step("searching", Candidates, partial(self._hop, leader))
            if cost[0] < least - GAIN:
                pool, costs, leader = Candidates.joined([pool, hopped]), torch.cat([costs, cost]), hopped
                independent = torch.cat([independent, independent.new_zeros(1)])
            witnesses = (likeness(section, leader.images[0], pool.images) >= SAME) & independent
            if witnesses.sum() >= WITNESSES or attempt == rounds:
                break
            sweep = max(self.sweep, float(leader.sweeps[0]))  # Starts find a lower sweep more easily than a higher one.
            fresh, fresh_costs = context.step("searching", Candidates, partial(self._fresh, sweep))
            pool, costs = Candidates.joined([pool, fresh]), torch.cat([costs, fresh_costs])
            independent = torch.cat([independent, independent.new_ones(len(fresh))])
        return Found(pool[costs.argsort()], independent[costs.argsort()])

    def _fresh(self, sweep: float) -> tuple[Candidates, Tensor]:
        """The best of a race of random starts, and their costs."""
        count = math.ceil(STARTS * self.context.effort)
        return self._race(random_starts(self.context, self.marginals[0], sweep, count), SURVIVORS)

    def _hop(self, leader: Candidates) -> tuple[Candidates, Tensor]:
        count = 2 * math.ceil(HOPS * self.context.effort / 2)
        best, costs = self._race(hops(self.context, self.marginals[0], leader, count), HOP_SURVIVORS)
        return best[:1], costs[:1]

    def _race(self, starts: Candidates, survivors: tuple[int, ...]) -> tuple[Candidates, Tensor]:
        def fit(index: int, entrants: Candidates) -> tuple[Candidates, Tensor]:
            return self.marginals[index].fit(entrants, STAGES[index][2], self.context.crossover is None)

        return race(starts, fit, [math.ceil(count * max(0.5, self.context.effort)) for count in survivors])

"""Finding the best optimum: many starts, marched from coarse to fine and culled by likelihood."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit.numerics import align_angles, wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates, Report
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.searching.race import race
from tomokit_likelihood.searching.starts import graph_starts, hops, random_starts, steady_starts

LEAST_ROWS = 600
CLEAR_ROWS = 1500  # In noise that calls for fewer rows, a graph keeps apart the sides that random starts all fold.
EVIDENCE = 50_000  # Rows × spread / σ² that a search needs to tell the optima apart.
AGREEMENT = math.radians(6)  # Two starts agree if nine in ten of their angles, modulo π, are this close.
TIE, GAIN = 8.0, 3.0  # Differences of log-likelihood: too small to choose by, and enough to move for.


@dataclass(frozen=True)
class Found:
    """The best starts, best first."""

    candidates: Candidates

    angles: Tensor
    """(S, some rows): where each of them places the first rows in use."""


def rows_needed(data: Observations) -> int:
    return round(EVIDENCE * data.problem.sigma**2 / data.spread)


class Search:
    def __init__(self, data: Observations, angle_model: AngleModel, effort: float) -> None:
        rows = max(LEAST_ROWS, rows_needed(data))
        self.data, self.effort = data.first(rows), effort
        # While hot, a free PMF would pile up wherever the start happens to fit.
        families = (
            data.problem.registry.get(AngleModel, "uniform")(device=angle_model.device),
            angle_model,
            angle_model,
        )
        # The first stage has most starts, and the clearest losers.
        self.sample = data.first(max(LEAST_ROWS, rows // 2))
        self.marginals = [
            Marginal(some, coarse_model(data, stage), family, sided=False)
            for some, stage, family in zip((self.sample, self.data, self.data), schedule.SEARCH, families, strict=True)
        ]
        self.final = Marginal(data.first(2 * rows), coarse_model(data, schedule.FINAL_ROUND), angle_model)

    def run(self, report: Report) -> Found:
        """Independent starts, and then hops from the best: more of them while it improves or stands alone."""
        first = self.marginals[0]
        finalists, costs = self.finalists()
        report(0.5, finalists)
        agreeing = self._agreeing(finalists, costs)

        leader, least, patience = finalists[:1], costs[0], 1 if any(agreeing) else 2
        hopped: list[Candidates] = []
        for attempt in range(0 if agreeing and all(agreeing) else schedule.HOPPING_ROUNDS):
            starts = hops(
                self.sample, first.model, first.poses(leader).angles[0], math.ceil(schedule.HOPS * self.effort)
            )
            candidates, costs = self._race(starts, [], schedule.HOP_SURVIVORS)
            if costs[0] < least - GAIN:
                leader, least, hopped = candidates[:1], costs[0], [candidates[:1]]
            elif not (patience := patience - 1):
                break
            report(0.9 - 0.2 / (attempt + 1), leader)

        winner, rivals, has_hopped = self._final(finalists, [*hopped, self._fine_hops(leader)])
        # A winning hop shows that there are other optima nearby.
        for _ in range(schedule.HOPPING_ROUNDS):
            if has_hopped:
                winner, _, has_hopped = self._final(winner, [self._fine_hops(winner)])
        candidates = Candidates.joined([winner, rivals])
        report(1.0, candidates)
        return Found(candidates, self.final.poses(candidates).angles)

    def _final(self, finalists: Candidates, hopped: list[Candidates]) -> tuple[Candidates, Candidates, bool]:
        """The winner, the other `finalists`, and whether a hop has won. That takes a margin, as it is no witness."""
        entrants = Candidates.joined([each.rebinned(self.final.model.turn.bins // 2) for each in (finalists, *hopped)])
        steps = math.ceil(schedule.FINAL_ROUND.steps(self.effort) / 2)
        entrants, costs = self.final.fit(entrants, steps)
        handicaps = GAIN * (torch.arange(len(entrants), device=costs.device) >= len(finalists))
        leading = (costs + handicaps).argsort()[: math.ceil(schedule.FINAL_SURVIVORS * max(1, self.effort))]
        leaders, final_costs = self.final.fit(entrants[leading], steps)
        place = int((final_costs + handicaps[leading]).argmin())
        winner = int(leading[place])
        rivals = [index for index in costs.argsort().tolist() if index < len(finalists) and index != winner]
        return leaders[[place]], entrants[rivals], winner >= len(finalists)

    def finalists(self) -> tuple[Candidates, Tensor]:
        """The best of the independent starts, and their costs.

        In more noise a graph does no better than random starts that all agree, so there it is made only if they do not.
        """
        starts = random_starts(self.data, self.marginals[0].model, math.ceil(schedule.STARTS * self.effort))
        clear = rows_needed(self.data) <= CLEAR_ROWS
        found = self._race(
            starts, [*self._steady_starts(), *(self._graph_starts() if clear else [])], schedule.SURVIVORS
        )
        if clear or all(self._agreeing(*found) or [False]) or not (graphs := self._graph_starts()):
            return found
        middle, last = self.marginals[1:]
        graph, _ = middle.fit(graphs[0], schedule.SEARCH[1].steps(self.effort))
        graph, costs = last.fit(graph, schedule.SEARCH[2].steps(self.effort))
        costs = torch.cat([found[1], costs])
        best = costs.argsort()[: len(found[1])]
        return Candidates.joined([found[0], graph])[best], costs[best]

    def _agreeing(self, finalists: Candidates, costs: Tensor) -> list[bool]:
        """Whether each of the others agrees with the first."""
        best, *others = self.marginals[-1].poses(finalists).angles
        return [agree(best, other, float(gap)) for other, gap in zip(others, costs[1:] - costs[0], strict=True)]

    def _fine_hops(self, leader: Candidates) -> Candidates:
        """Hops that are never annealed, for optima that only fine detail or the two halves of the turn tell apart."""
        last, (count, survivors) = self.marginals[-1], (math.ceil(each * self.effort) for each in schedule.FINE_HOPS)
        starts = hops(self.data, last.model, last.poses(leader).angles[0], count)
        candidates, costs = last.fit(starts, schedule.SEARCH[-1].steps(self.effort / 1.5))
        return candidates[costs.argsort()[:survivors]]

    def _race(
        self, candidates: Candidates, late: list[Candidates], survivors: tuple[int, ...]
    ) -> tuple[Candidates, Tensor]:
        """The best few and their costs. `late` starts would lose their order in the annealing of the first stage."""

        def fit(index: int, entrants: Candidates) -> tuple[Candidates, Tensor]:
            entrants = Candidates.joined([entrants, *late]) if index == 1 else entrants
            return self.marginals[index].fit(entrants, schedule.SEARCH[index].steps(self.effort))

        return race(candidates, fit, [math.ceil(count * max(1, self.effort)) for count in survivors])

    def _graph_starts(self) -> list[Candidates]:
        starts = graph_starts(self.data, self.marginals[1].model)
        return [] if starts is None else [starts.rebinned(self.marginals[0].model.turn.bins // 2)]

    def _steady_starts(self) -> list[Candidates]:
        if not self.data.problem.ordered:
            return []
        turns = torch.tensor(schedule.TURNS, device=self.data.problem.device)
        return [
            steady_starts(self.data, self.marginals[1].model, turns).rebinned(self.marginals[0].model.turn.bins // 2)
        ]


def coarse_model(data: Observations, stage: Stage) -> ForwardModel:
    return ForwardModel(data, stage.cycles, schedule.grid_bins(stage.cycles), data.annealed(stage.temperature))


def agree(angles: Tensor, other: Tensor, lead: float) -> bool:
    """In noise many angles hang in the balance, so less is asked of a start whose log-likelihood is as good."""
    sign, offset = align_angles(2 * other, 2 * angles)
    share, tolerance = (0.6, 2 * AGREEMENT) if lead < TIE else (0.9, AGREEMENT)
    return bool(wrap(2 * (sign * other - angles) + offset).abs().quantile(share) < 2 * tolerance)

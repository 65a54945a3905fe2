"""A search for data so noisy or so few that coarse bands cannot tell the optima apart.

There, marching from coarse to fine leads every start to the same folded answer. What does tell is fine detail, a
prior that knows edges, and which half of the turn was seen. So all three are used from the first step.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates, Report
from tomokit_likelihood.model.distribution import half_turn_sides, learns
from tomokit_likelihood.model.edge_prior import ImagePrior, is_positive
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.miniature import miniature, transferred
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.searching.race import race
from tomokit_likelihood.searching.search import GAIN, LEAST_ROWS, Found
from tomokit_likelihood.searching.starts import hops, random_starts

CYCLES, TEMPERATURE = schedule.FINAL_ROUND.cycles, schedule.FINAL_ROUND.temperature
ROW_SHARES = (0.2, 0.5, 1.0)  # Of the rows, for each round. The first one takes the angles as uniform.
EDGE_WEIGHTS = (1.5, 1.0, 1.0)  # A stronger prior leaves fewer local optima.
LOPSIDED = 2.0  # The mean view's odd part, against what chance gives it, beyond which half a turn is worth trying.


class FaintSearch:
    def __init__(self, data: Observations, angle_model: AngleModel, effort: float, edges: bool) -> None:
        self.full, self.data, self.effort = data, miniature(data, CYCLES), effort
        data, self.edges, self.learning = self.data, edges and data.problem.layers.shape[1] == 1, learns(angle_model)
        self.model = ForwardModel(data, CYCLES, schedule.grid_bins(CYCLES, 1.1), data.annealed(TEMPERATURE))
        uniform = data.problem.registry.get(AngleModel, "uniform")(device=angle_model.device)
        self.rounds = [
            Marginal(
                data.first(max(2 * LEAST_ROWS, round(share * len(data)))), self.model, family, family is angle_model
            )
            for share, family in zip(ROW_SHARES, (uniform, angle_model, angle_model), strict=True)
        ]
        self.positive = False

    def run(self, coarse: Candidates, report: Report) -> Found:
        """Fresh starts race the `coarse` search's best, and then hops race the winner for as long as they gain."""
        coarse = transferred(coarse, self.full, self.data)
        noise = self.model.pixel_noise(len(self.data))
        self.positive = is_positive(self.model.band.render(self.model.band.coordinates(coarse.spectra[:1])), noise)
        candidates, costs = self._race(self._starts(), [coarse], schedule.FAINT_SURVIVORS)
        for attempt in range(schedule.FAINT_HOPPING_ROUNDS):
            report(0.9 - 0.4 / (attempt + 1), transferred(candidates[:1], self.data, self.full))
            hopped, _ = self._race(self._hops(candidates[:1]), [], schedule.FAINT_HOP_SURVIVORS)
            # The others move on too, or a hop would win merely by having had more steps.
            least, last = costs[0], len(candidates)
            candidates, costs = self._fit(-1, Candidates.joined([candidates, hopped[:1]]))
            # A hop is no independent witness, so it takes its parent's place.
            kept = torch.tensor([last if costs[last] < costs[0] else 0, *range(1, last)], device=costs.device)
            best = kept[costs[kept].argsort()]
            candidates, costs = candidates[best], costs[best]
            if costs[0] > least - GAIN:
                break
        return Found(transferred(candidates, self.data, self.full), self.rounds[-1].poses(candidates).angles)

    def _starts(self) -> Candidates:
        """Where one side of the object was seen more than the other, most starts suppose half a turn."""
        starts = random_starts(self.data, self.model, math.ceil(schedule.FAINT_STARTS * self.effort))
        odd = self.data.modes[..., 1 : self.model.band.modes : 2]
        if self.learning and len(odd) * odd.mean(0).square().sum() > LOPSIDED * odd.var(0).sum():
            starts.sides[len(starts) // 3 :] = half_turn_sides(starts.sides.device)
        return starts

    def _hops(self, leader: Candidates) -> Candidates:
        angles, count = self.rounds[-1].poses(leader).angles[0], math.ceil(schedule.FAINT_HOPS * self.effort)
        return replace(hops(self.data, self.model, angles, count), sides=leader.sides.expand(count, -1))

    def _race(
        self, candidates: Candidates, late: list[Candidates], survivors: tuple[int, ...]
    ) -> tuple[Candidates, Tensor]:
        def fit(index: int, entrants: Candidates) -> tuple[Candidates, Tensor]:
            if late and index == 1:
                entrants = Candidates.joined([each.rebinned(self.model.turn.bins // 2) for each in (entrants, *late)])
            return self._fit(index, entrants)

        return race(candidates, fit, [math.ceil(count * max(1, self.effort)) for count in survivors])

    def _fit(self, index: int, candidates: Candidates) -> tuple[Candidates, Tensor]:
        marginal, prior = self.rounds[index], None
        if self.edges:
            weights = candidates.spectra.new_tensor([[0, EDGE_WEIGHTS[index], self.positive]])
            prior = ImagePrior(self.model, self.model.pixel_noise(marginal.count), weights)
        return marginal.fit(candidates, schedule.FINAL_ROUND.steps(self.effort), prior)

"""A search for data so noisy or so few that coarse bands cannot tell the basins apart.

There, marching from coarse to fine leads every start to the same folded answer. What does tell is fine detail, a
prior that knows edges, and which half of the turn was seen. So all three are used from the first step.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.distribution import half_turn_sides, learns
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.miniature import miniature, transferred
from tomokit_likelihood.model.models import Models, Report
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import ImagePrior, is_positive
from tomokit_likelihood.searching.search import GAIN, LEAST_ROWS, Found
from tomokit_likelihood.searching.starts import hops, random_starts

CYCLES, HEAT = schedule.FINAL_ROUND.cycles, schedule.FINAL_ROUND.heat
ROW_SHARES = (0.2, 0.5, 1.0)  # Of the rows, for each round. The first one takes the angles as uniform.
EDGE_WEIGHTS = (1.5, 1.0, 1.0)  # A stronger prior leaves fewer wrong basins.
LOPSIDED = 2.0  # The mean view's odd part, against what chance gives it, beyond which half a turn is worth trying.


class FaintSearch:
    def __init__(self, data: Observations, angle_model: AngleModel, effort: float, edges: bool) -> None:
        self.full, self.data, self.effort = data, miniature(data, CYCLES), effort
        data, self.edges, self.learning = self.data, edges and data.problem.layers.shape[1] == 1, learns(angle_model)
        self.variance = max(data.problem.sigma**2, HEAT * data.spread)
        self.band = Band(data, CYCLES, schedule.grid_bins(CYCLES, 1.1), self.variance)
        uniform = data.problem.registry.get(AngleModel, "uniform")(device=angle_model.device)
        self.rounds = [
            Marginal(data.first(max(2 * LEAST_ROWS, round(share * len(data)))), self.band, model, model is angle_model)
            for share, model in zip(ROW_SHARES, (uniform, angle_model, angle_model), strict=True)
        ]
        self.positive = False

    def run(self, coarse: Models, report: Report) -> Found:
        """Fresh starts race the `coarse` search's best, and then hops race the winner for as long as they gain."""
        coarse = transferred(coarse, self.full, self.data)
        noise = math.sqrt(self.variance / len(self.data))
        self.positive = is_positive(self.band.render(coarse.spectra[:1, :, self.band.chosen]), noise)
        models, costs = self._race(self._starts(), [coarse], schedule.FAINT_SURVIVORS)
        for attempt in range(schedule.FAINT_HOPPING_ROUNDS):
            report(0.9 - 0.4 / (attempt + 1), transferred(models[:1], self.data, self.full))
            hopped, _ = self._race(self._hops(models[:1]), [], schedule.FAINT_HOP_SURVIVORS)
            # The others move on too, or a hop would win merely by having had more steps.
            least, last = costs[0], len(models)
            models, costs = self._fit(-1, Models.joined([models, hopped[:1]]))
            # A hop is no independent witness, so it takes its parent's place.
            kept = torch.tensor([last if costs[last] < costs[0] else 0, *range(1, last)], device=costs.device)
            best = kept[costs[kept].argsort()]
            models, costs = models[best], costs[best]
            if costs[0] > least - GAIN:
                break
        return Found(transferred(models, self.data, self.full), self.rounds[-1].poses(models).angles)

    def _starts(self) -> Models:
        """Where one side of the object was seen more than the other, most starts suppose half a turn."""
        starts = random_starts(self.data, self.band, math.ceil(schedule.FAINT_STARTS * self.effort))
        odd = self.data.modes[..., 1 : self.band.modes : 2]
        if self.learning and len(odd) * odd.mean(0).square().sum() > LOPSIDED * odd.var(0).sum():
            starts.sides[len(starts) // 3 :] = half_turn_sides(starts.sides.device)
        return starts

    def _hops(self, leader: Models) -> Models:
        angles, count = self.rounds[-1].poses(leader).angles[0], math.ceil(schedule.FAINT_HOPS * self.effort)
        return replace(hops(self.data, self.band, angles, count), sides=leader.sides.expand(count, -1))

    def _race(self, models: Models, late: list[Models], survivors: tuple[int, ...]) -> tuple[Models, Tensor]:
        for index, count in enumerate(survivors):
            models, costs = self._fit(index, models)
            best = costs.argsort()[: math.ceil(count * max(1, self.effort))]
            models, costs = models[best], costs[best]
            if late:
                bins = self.band.bins // 2
                models = Models.joined([each.rebinned(bins) for each in (models, *late)])
                late = []
        return models, costs

    def _fit(self, index: int, models: Models) -> tuple[Models, Tensor]:
        marginal, prior = self.rounds[index], None
        if self.edges:
            weights = models.spectra.new_tensor([[0, EDGE_WEIGHTS[index], self.positive]])
            prior = ImagePrior(self.band, math.sqrt(self.variance / marginal.count), weights)
        return marginal.fit(models, schedule.FINAL_ROUND.steps(self.effort), prior)

"""Finding the right basin: many starts, marched from coarse to fine and culled by likelihood."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit import AngleModel
from tomokit.numerics import align_angles, wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.models import Models, Report
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.searching.starts import graph_starts, random_starts, steady_starts

LEAST_ROWS = 600
MOST_ROWS = 20_000
EVIDENCE = 50_000  # Rows × spread / σ² that a search needs to tell the basins apart.
AGREEMENT = math.radians(6)  # Two starts agree if nine in ten of their angles, modulo π, are this close.
TIE = 8.0


@dataclass(frozen=True)
class Found:
    """The best starts, best first."""

    models: Models

    angles: Tensor
    """(S, some rows): where each of them places the first rows in use."""


class Search:
    def __init__(self, data: Observations, angle_model: AngleModel, effort: float) -> None:
        rows = min(MOST_ROWS, max(LEAST_ROWS, round(EVIDENCE * data.problem.sigma**2 / data.spread)))
        self.data, self.effort = data.first(rows), effort
        # While hot, a free PMF would pile up wherever the start happens to fit.
        models = (data.problem.registry.get(AngleModel, "uniform")(device=angle_model.device), angle_model, angle_model)
        self.marginals = [
            Marginal(self.data, coarse_band(data, stage), model, sided=False)
            for stage, model in zip(schedule.SEARCH, models, strict=True)
        ]
        self.final = Marginal(data.first(2 * rows), coarse_band(data, schedule.FINAL_ROUND), angle_model)

    def run(self, report: Report) -> Found:
        """Rounds of starts, until an independent one confirms the best."""
        finished: list[tuple[Models, Tensor]] = []
        for attempt in range(math.ceil(schedule.ROUNDS * min(1, self.effort))):
            finished.append(self._round(attempt, report))
            costs, ranking = torch.cat([costs for _, costs in finished]).sort()
            models = Models.joined([models for models, _ in finished])[ranking[: schedule.SURVIVORS[-1]]]
            best, *others = self.marginals[-1].poses(models).angles
            if any(agree(best, other, float(cost - costs[0])) for other, cost in zip(others, costs[1:], strict=False)):
                break
        models, costs = self.final.fit(models, schedule.FINAL_ROUND.steps(self.effort))
        models = models[costs.argsort()]
        report(1.0, models)
        return Found(models, self.final.poses(models).angles)

    def _round(self, attempt: int, report: Report) -> tuple[Models, Tensor]:
        models = random_starts(self.data, self.marginals[0].band, math.ceil(schedule.STARTS * self.effort))
        for index, (stage, marginal) in enumerate(zip(schedule.SEARCH, self.marginals, strict=True)):
            if index == 1 and attempt == 0:  # These would lose their order in the heat of the first stage.
                models = Models.joined([models, *self._informed_starts(marginal.band)])
            models, costs = marginal.fit(models, stage.steps(self.effort))
            best = costs.argsort()[: math.ceil(schedule.SURVIVORS[index] * max(1, self.effort))]
            models, costs = models[best], costs[best]
            report(1 - 0.25**attempt * (1 - (index + 1) / 4), models)
        return models, costs

    def _informed_starts(self, band: Band) -> list[Models]:
        starts = [graph_starts(self.data, band)]
        if self.data.problem.ordered:
            starts.append(steady_starts(self.data, band, torch.tensor(schedule.TURNS, device=band.prior.device)))
        bins = self.marginals[0].band.bins // 2
        return [Models.of(start.spectra, start.pmf.expand(-1, bins) / bins) for start in starts if start is not None]


def coarse_band(data: Observations, stage: Stage, offsets: Tensor | None = None) -> Band:
    variance = max(data.problem.sigma**2, stage.heat * data.spread)
    return Band(data, stage.cycles, schedule.grid_bins(stage.cycles), variance, offsets)


def agree(angles: Tensor, other: Tensor, lead: float) -> bool:
    """In noise many angles hang in the balance, so less is asked of a start whose log-likelihood is as good."""
    sign, offset = align_angles(2 * other, 2 * angles)
    share, tolerance = (0.6, 2 * AGREEMENT) if lead < TIE else (0.9, AGREEMENT)
    return bool(wrap(2 * (sign * other - angles) + offset).abs().quantile(share) < 2 * tolerance)

"""What `march` tells its monitor."""

import math
from dataclasses import replace
from functools import partial

import torch

from tomokit import Monitor, Problem
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates, Report
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.solution import Solution

ROWS = 2000
SEARCHED, CALIBRATED = 0.35, 0.5  # The shares of the work that are done by then.


class Progress:
    """Reports every stage by one likelihood, since each stage's own has another band and temperature."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self._done, self._searching = monitor, 0.0, True

    def begin(self, problem: Problem) -> None:
        """A search of this problem begins."""
        self._searching = True
        self._adopt(problem)

    def searching(self, fraction: float, candidates: Candidates) -> None:
        if self._searching:
            self._report(SEARCHED * fraction, "searching", candidates)
        else:  # An effect searches again, perhaps through an instrument that is only on trial.
            self.monitor.progress(self._done, "calibrating")

    def aligning(self, fraction: float) -> None:
        self._done = max(self._done, CALIBRATED + (1 - CALIBRATED) * fraction)
        self.monitor.progress(self._done, "aligning frames")

    def calibrating(self, fraction: float, solution: Solution) -> None:
        self._searching = False
        if solution.problem.instrument is not self._likelihood.model.problem.instrument:
            self._adopt(solution.problem)
        self._done = max(self._done, SEARCHED + (CALIBRATED - SEARCHED) * fraction)
        self.monitor.progress(self._done, "calibrating")

    def share(self, place: int, count: int) -> Report:
        """For refining one of so many objects."""

        def refining(fraction: float, candidates: Candidates) -> None:
            done = CALIBRATED + (1 - CALIBRATED) * (place + fraction) / count
            if count == 1:
                self._report(done, "refining", candidates)
            else:
                self.monitor.progress(done, "refining")

        return refining

    def _adopt(self, problem: Problem) -> None:
        data = Observations(problem, torch.arange(len(problem.layers), device=problem.device))
        data = replace(data, order=data.order[:: 1 + len(data) // ROWS])
        model = ForwardModel(data, math.inf, schedule.grid_bins(data.diameter / 2), data.annealed(1e-3))
        self._likelihood = Marginal(data, model, problem.angle_model, sided=False)

    def _report(self, done: float, stage: str, candidates: Candidates) -> None:
        self._done, cost = max(self._done, done), self._likelihood.expect(candidates[:1]).costs.mean()
        image = partial(candidates.image, self._likelihood.model.band.representation)
        self.monitor.progress(self._done, stage, cost, image)

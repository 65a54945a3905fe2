"""What `march` tells its monitor."""

import math
from functools import partial

from tomokit import Monitor
from tomokit_likelihood import schedule
from tomokit_likelihood.models.candidates import Candidates, Report
from tomokit_likelihood.models.marginal import Marginal
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.templates import Templates

ROWS = 2000
SEARCHED, CALIBRATED = 0.35, 0.5  # The shares of the work that are done by then.


class Progress:
    """Reports every stage by one likelihood, since each stage's own has another band and temperature."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self._done, self._searching = monitor, 0.0, True

    def begin(self, data: Observations) -> None:
        """A search of these rows begins."""
        self._searching = True
        self._adopt(data)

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
        if fraction == 1 and solution.data is not self._data:
            self._adopt(solution.data)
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

    def _adopt(self, data: Observations) -> None:
        self._data = data
        model = Templates(data, math.inf, schedule.grid_bins(data.diameter / 2), data.annealed(1e-3))
        self._likelihood = Marginal(data.first(ROWS), model, data.problem.angle_model, sided=False)

    def _report(self, done: float, stage: str, candidates: Candidates) -> None:
        self._done, cost = max(self._done, done), self._likelihood.expect(candidates[:1]).costs.mean()
        image = partial(candidates.image, self._likelihood.model.band.representation)
        self.monitor.progress(self._done, stage, cost, image)

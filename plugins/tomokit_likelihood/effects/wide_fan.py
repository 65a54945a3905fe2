"""A fan so wide that a search along parallel rays ends in a wrong image, whose residuals hardly show it."""

from dataclasses import replace

import torch

from tomokit_likelihood.effects.geometry import Geometry, calibrated, on_trial
from tomokit_likelihood.model.calibration import AXIS, beam_places
from tomokit_likelihood.model.solution import Solution

WIDE = 0.18  # A fan of 10°.
UNEXPLAINED, SLIGHT = (
    0.01,
    0.002,
)  # Of the data's spread. With less left in each row, no wide fan has been missed, or misjudged.


class WideFan(Geometry):
    """If much is still unexplained, the search is repeated with a fan. That is kept if it halves the misfit."""

    repeats = False

    def applies(self) -> bool:
        return not self.problem.instrument.unknown.isdisjoint({"beam", "beam_parameters"})

    def examine(self, solution: Solution) -> Solution:
        if self.search is None or solution.held is not None or _excess(solution) < UNEXPLAINED * solution.data.spread:
            return solution
        data, given = (
            on_trial(replace(solution, data=replace(solution.data, centring=None))).data,
            self.problem.instrument,
        )
        wide = torch.full_like(data.problem.instrument.beam_parameters, WIDE)
        # The axis and the hardening may have been fitted to the wrong image.
        instrument = replace(data.problem.instrument, beam_parameters=wide, hardening=given.hardening, axis=given.axis)
        free = [AXIS] * ("axis" in instrument.unknown) + beam_places(instrument)
        trial = super().examine(calibrated(self.search(data.through(instrument)), free)[0])
        if _excess(trial) * _to_detector(trial) > _excess(solution) * _to_detector(solution) / 2:
            return solution
        # The fan is now nearer the truth than the one that was searched with.
        return super().examine(self.searched_again(trial)) if _excess(trial) > SLIGHT * trial.data.spread else trial


def _excess(solution: Solution) -> float:
    """What a coarse image leaves of a typical row, beyond its noise."""
    return (solution.residuals.typical - 1.1 * solution.problem.sigma**2) * solution.residuals.freedom


def _to_detector(solution: Solution) -> float:
    """Takes a row's energy to the detector's units, since the two solutions may be on different grids."""
    sampling = solution.problem.instrument.sampling
    return sampling.step / sampling.scale**2

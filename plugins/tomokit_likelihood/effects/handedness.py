"""The sense of rotation, which only a beam that is not parallel can tell."""

from dataclasses import replace

from tomokit_likelihood.effects.effect import Effect, best_of
from tomokit_likelihood.model.solution import Solution


class Handedness(Effect):
    """A coarse search hardly tells an image from its mirror image, whose rays would tilt the other way."""

    def applies(self) -> bool:
        return bool(self.problem.instrument.rays(self.problem.layers.shape[-1], self.problem.device)[0].any())

    def examine(self, solution: Solution) -> Solution:
        instrument, best = solution.problem.instrument, solution.candidates[:1]
        other = replace(solution, data=solution.data.through(replace(instrument, clockwise=not instrument.clockwise)))
        candidates, cost = best_of(other, best)
        return replace(other, candidates=candidates) if cost < best_of(solution, best)[1] else solution

"""Projections in time order, whose neighbours in time sharpen each other's angles."""

from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.refining.held import at_angles, weighted_model
from tomokit_likelihood.refining.paths import smoothed
from tomokit_likelihood.refining.placing import place


class TimeOrder(Effect):
    """The search adds steady rotations to its starts, and `place` follows a path. Here that path is smoothed."""

    def applies(self) -> bool:
        return self.problem.ordered

    def finish(self, refined: Refined) -> Refined:
        data, model = refined.centred, weighted_model(refined)
        in_time = data.order.argsort()
        angles = smoothed(place(data, model, refined.candidates)[in_time], data.order[in_time])[in_time.argsort()]
        return at_angles(refined, model, angles, self.options)

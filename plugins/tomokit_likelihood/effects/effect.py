"""What the solver asks of an effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from tomokit import Problem
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.solution import Refined, Solution
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.searching.search import coarse_model

ROWS = 5000
"""Enough to decide on any effect that could harm the image."""


@dataclass
class Effect:
    """One departure from the simplest model."""

    problem: Problem
    """As the solver was given it."""

    options: MarchOptions

    search: Callable[[Observations], Solution] | None
    """Searches anew, for when the effect may have misled the first search. None after a given start."""

    repeats: ClassVar[bool] = False
    """Whether to examine the solution again after it has changed."""

    def applies(self) -> bool:
        """Whether this problem could have the effect at all."""
        return True

    def examine(self, solution: Solution) -> Solution:
        """With the effect, if the data support it. Otherwise the very same solution."""
        return solution

    def finish(self, refined: Refined) -> Refined:
        """A last step, once the image is sharp."""
        return refined

    def searched_again(self, solution: Solution) -> Solution:
        """The better of `solution` and a new search's, with that search's rivals."""
        if self.search is None:
            return solution
        fresh = self.search(solution.data)
        return replace(fresh, candidates=best_of(solution, solution.candidates[:1], fresh.candidates)[0])


def best_of(solution: Solution, *entrants: Candidates) -> tuple[Candidates, float]:
    """The one of the `entrants` that explains the solution's data best after a short fit, and its cost."""
    model = coarse_model(solution.data, schedule.CALIBRATION)
    joined = Candidates.joined([each.rebinned(model.turn.bins // 2) for each in entrants])
    marginal = Marginal(solution.data.first(ROWS), model, solution.angle_model)
    fitted, costs = marginal.fit(joined, schedule.CALIBRATION.evaluations)
    return fitted[costs.argmin()[None]], float(costs.min())


def settled(solution: Solution) -> Solution:
    """With the image fitted again, after a change to the data or the instrument."""
    return replace(solution, candidates=best_of(solution, solution.candidates[:1])[0])

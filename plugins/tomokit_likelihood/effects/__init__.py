"""The ways in which real data depart from the simplest model, and the loop that tries them."""

from collections.abc import Callable, Sequence

from tomokit import Problem
from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.effects.foreign_views import ForeignViews
from tomokit_likelihood.effects.geometry import Geometry
from tomokit_likelihood.effects.given_angles import GivenAngles
from tomokit_likelihood.effects.handedness import Handedness
from tomokit_likelihood.effects.noise import Noise
from tomokit_likelihood.effects.shifts import Jitter, Shifts
from tomokit_likelihood.effects.soft_object import SoftObject
from tomokit_likelihood.effects.symmetry import Symmetry
from tomokit_likelihood.effects.time_order import TimeOrder
from tomokit_likelihood.effects.wide_fan import WideFan
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.options import MarchOptions

# Those that could pass for another come after it: a fan makes centroids wander, and misjudged noise makes outliers.
EFFECTS: tuple[type[Effect], ...] = (
    Noise,
    Handedness,
    Geometry,
    Jitter,
    ForeignViews,
    SoftObject,
    WideFan,
    Symmetry,
    Shifts,
    TimeOrder,
    GivenAngles,
)
ROUNDS = 3

__all__ = ["effects_of", "explained"]


def effects_of(
    problem: Problem, options: MarchOptions, search: Callable[[Observations], Solution] | None
) -> list[Effect]:
    """Those that this problem could have."""
    return [effect for kind in EFFECTS if (effect := kind(problem, options, search)).applies()]


def explained(
    solution: Solution, effects: Sequence[Effect], report: Callable[[float, Solution], None] = lambda *_: None
) -> Solution:
    """With each effect that the data support. One effect can hide another, so cheap ones are examined again."""
    for attempt in range(ROUNDS):
        before = solution
        for index, effect in enumerate(effects, 1):
            report((attempt + index / len(effects)) / ROUNDS, solution)
            if effect.repeats or not attempt:
                solution = effect.examine(solution)
        if solution.data is before.data:
            break
    report(1.0, solution)
    return solution

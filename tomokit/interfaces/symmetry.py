"""A rotational symmetry, for solvers that know the angles and nothing of symmetry."""

import math
from dataclasses import replace

from tomokit.interfaces.problem import Problem
from tomokit.numerics import equivalent_angles


def with_equivalent_views(problem: Problem) -> Problem:
    """Each projection once more at every angle from which the object looks the same. The first L are as they were."""
    assert problem.angles is not None
    if (order := problem.symmetry or 1) == 1:
        return problem
    # The copies share their noise, so together they must weigh as much as one.
    layers, sigma = problem.layers.repeat(order, 1, 1), problem.sigma * math.sqrt(order)
    return replace(problem, layers=layers, angles=equivalent_angles(problem.angles, order), sigma=sigma, symmetry=1)

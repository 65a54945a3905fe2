"""Where `tv` begins, and whether it need go any further."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit import Instrument, Problem, Representation
from tomokit_linear.admm import MODEL_ERROR
from tomokit_linear.fbp import FilteredBackProjection

BLUR = 3.0
"""A start is blurred from this multiple of the frequency at which its views begin to leave streaks."""


def direct_coefficients(problem: Problem) -> Tensor:
    """(C, N): the filtered back-projection, or nothing for a projector with a geometry of its own."""
    basis, slices = problem.representation, problem.layers.shape[1]
    if not replace(problem, instrument=Instrument()).mirrored:
        return problem.layers.new_zeros(slices, len(basis))
    image = FilteredBackProjection().solve(problem).image
    assert image is not None
    return basis.analyze(image).view(slices, -1)


def without_streaks(basis: Representation, coefficients: Tensor, views: int) -> Tensor:
    """No view contradicts the streaks between the views, so they would outlast many steps."""
    gains = (-(basis.frequencies * (math.pi * basis.size / (BLUR * views))).square()).exp()
    return basis.from_spectral(basis.to_spectral(coefficients) * gains)


def gains_nothing(fitted: Tensor, direct: Tensor) -> bool:
    """Whether the two differ by less than the projector's own error."""
    return bool((fitted - direct).norm() < MODEL_ERROR * direct.norm())

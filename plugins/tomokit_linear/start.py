"""Where `tv` begins."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit import Estimate, Instrument, Problem
from tomokit_linear.fbp import FilteredBackProjection

BLUR = 1.5
"""A start is blurred from this multiple of the frequency at which its views begin to leave streaks."""


def first_coefficients(problem: Problem, start: Estimate | None, views: int) -> Tensor:
    """(N,) or (C, N): the start's image, else nothing, or a blurred back-projection if the rays miss part of the disk.

    From an empty image, the residual would end in a cliff at the last ray. That leaves a ring which no view
    contradicts, and which on a wide image outlasts the iterations.
    """
    basis, instrument = problem.representation, problem.instrument
    if start is not None and start.image is not None:
        return basis.analyze(start.image)
    whole = instrument.is_parallel(basis.size) and not any(instrument.sampling.unseen)
    if whole or not replace(problem, instrument=Instrument()).mirrored:
        return problem.layers.new_zeros(len(basis))
    image = FilteredBackProjection().solve(problem).image
    assert image is not None
    gains = (-(basis.frequencies * (math.pi * basis.size / (BLUR * views))).square()).exp()
    return basis.from_spectral(basis.to_spectral(basis.analyze(image)) * gains)

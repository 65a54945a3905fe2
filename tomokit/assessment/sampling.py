"""The residuals that no image could explain."""

import math

import torch
from torch import Tensor

from tomokit.assessment.attribution import cells_of
from tomokit.assessment.patterns import Sample, halves_of
from tomokit.interfaces import Estimate, Problem
from tomokit.numerics import conjugate_gradients, shift

SAMPLED_VALUES = 2**18
FITTING_STEPS = 12
BINNED = 1.02  # Detector pixels in a column.
NUDGE = 2e-3  # Radians.


def sample_of(problem: Problem, estimate: Estimate, angles: Tensor) -> Sample:
    """An even sample of the projections that have `angles`."""
    assert estimate.image is not None
    instrument, width = problem.instrument, problem.layers.shape[-1]
    placed = angles.isfinite().nonzero()[:, 0]
    places = torch.arange(0, len(placed), 1 + len(placed) * width // SAMPLED_VALUES, device=angles.device)
    rows, coefficients, seen = placed[places], problem.representation.analyze(estimate.image), instrument.seen(width)
    measured, chosen = problem.projections[rows], angles[rows] % (2 * math.pi)
    if estimate.shifts is not None:
        measured = shift(measured, -estimate.shifts[rows].nan_to_num())

    folded = estimate.symmetry * chosen % (2 * math.pi)
    views = problem.project(chosen)(coefficients)
    before = views.roll(1, 0) if len(rows) == len(placed) else problem.project(angles[placed[places - 1]])(coefficients)
    templates, weights = instrument.expected(views), torch.zeros_like(views)
    weights[:, seen] = instrument.slope(views)[:, seen]
    residuals, halves = instrument.stabilise(measured) - templates, halves_of(folded)
    if problem.angles is None:  # An angle that is slightly off is no fault of the model.
        tangents = weights * (problem.project(chosen + NUDGE)(coefficients) - views)
        residuals -= tangents * ((residuals * tangents).sum(1) / (tangents.square().sum(1) + 1e-30))[:, None]
    for half in halves == 0, halves == 1:
        residuals[half] = _unexplained(problem, residuals[half], chosen[half], weights[half])
    plain = not instrument.sampling.mixed and instrument.sampling.step < BINNED
    empty = instrument.expected(0 * views[:1])
    shown = [
        (each - empty)[:, seen] for each in (instrument.stabilise(measured), templates, instrument.expected(before))
    ]
    return Sample(shown[0], shown[1], residuals[:, seen], folded, shown[2], cells_of(angles)[rows], plain)


def _unexplained(problem: Problem, residuals: Tensor, angles: Tensor, weights: Tensor) -> Tensor:
    """Less all that a change of the image would take away, such as what a prior has cost it."""
    basis, project = problem.representation, problem.project(angles)
    ramp, target = basis.frequencies + 1 / basis.size, project.T(weights * residuals)
    change = conjugate_gradients(
        lambda x: project.T(weights.square() * project(x)),
        target,
        None,
        FITTING_STEPS,
        lambda residual: basis.from_spectral(basis.to_spectral(residual) * ramp),
    )
    return residuals - weights * project(change)

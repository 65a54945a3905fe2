"""The sense of rotation. With parallel rays it cannot be known; with any others it must agree with the beam."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit.interfaces import Estimate, Instrument, Problem
from tomokit.numerics import conjugate_gradients

FITTED_VIEWS, STEPS = 400, 20


def likelier_sense(problem: Problem, projections: Tensor, angles: Tensor) -> Instrument:
    """The instrument or its mirror image, whichever explains `projections` (L, n) at known `angles` better.

    Scanners do not agree on which way their recorded angles count.
    """
    instrument, width, some = (
        problem.instrument,
        projections.shape[1],
        slice(None, None, 1 + len(angles) // FITTED_VIEWS),
    )
    if not instrument.rays(width, problem.device)[0].any():
        return instrument
    basis, seen = problem.representation, projections.new_zeros(width)
    seen[instrument.seen(width)] = 1
    ramp = basis.frequencies + 1 / width

    def misfit(trial: Instrument) -> float:
        project = replace(problem, instrument=trial).project(angles[some])
        target = project.T(seen * projections[some])
        fitted = conjugate_gradients(
            lambda x: project.T(seen * project(x)),
            target,
            0 * target,
            STEPS,
            # Only the coarser half, or few views could be fitted either way.
            lambda residual: basis.from_spectral(basis.to_spectral(residual) * ramp * (ramp < 0.25)),
        )
        return float((seen * (projections[some] - project(fitted))).norm())

    return min((instrument, replace(instrument, clockwise=not instrument.clockwise)), key=misfit)


def conventional(problem: Problem, estimate: Estimate) -> Estimate:
    """Mirrored if need be, so that the rays tilt as the conventions say. `problem` has the estimate's instrument."""
    instrument = problem.instrument
    tilts = instrument.rays(problem.layers.shape[-1], problem.device)[0]
    if tilts[-1] >= tilts[0]:
        return estimate
    return replace(_mirrored(estimate), instrument=replace(instrument, clockwise=not instrument.clockwise))


def _mirrored(estimate: Estimate) -> Estimate:
    assert estimate.image is not None and estimate.angles is not None and estimate.pmf is not None
    return replace(
        estimate,
        image=estimate.image.flip(0),
        angles=-estimate.angles % (2 * math.pi),
        nods=None if estimate.nods is None else -estimate.nods,
        pmf=estimate.pmf.flip(0).roll(1),
        others=tuple(map(_mirrored, estimate.others)),
    )

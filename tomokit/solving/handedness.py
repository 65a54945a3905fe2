"""The sense of rotation. With parallel rays it cannot be known; with any others it must agree with the beam."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Estimate, Instrument, Problem, Sampling
from tomokit.numerics import conjugate_gradients
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.solving.posing import given_angles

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


def followed_angles(prepared: Prepared, angles: NDArray[np.float64], settings: Settings) -> NDArray[np.float64] | None:
    """(all projections,): the angles that the solver was given, if `angles` (kept,) keep their zero and their sense."""
    given = settings.angles
    if given is None and settings.earlier is not None and given_angles(prepared, settings) is not None:
        given = settings.earlier.angles
    if given is None and settings.solver.needs_angles:
        given = prepared.recorded_angles
    if given is None:
        return None
    same, opposite = (np.nansum(np.exp(1j * (angles - sense * given[prepared.kept]))) for sense in (1, -1))
    return given if same.real > abs(opposite) else None


def why_hand_is_unknown(
    prepared: Prepared, instrument: Instrument, followed: NDArray[np.float64] | None, settings: Settings
) -> str | None:
    """None if the result cannot be the object's mirror image. `followed` is what `followed_angles` returns."""
    earlier = settings.earlier
    if followed is None:
        return "the sense of rotation was not taken from given angles (--angles)"
    if earlier is not None and followed is earlier.angles and earlier.handedness != "known":
        return "that of the result given with --init is unknown"
    if not prepared.placement.is_directed:
        return "nothing says which end of the axis is its top (slant=DEGREES, which is 0 for an upright one)"
    if counts_clockwise(instrument):
        return "the beam fits only if the angles count the other way round (--angles, with the opposite sign)"
    return None


def counts_clockwise(instrument: Instrument) -> bool:
    """Whether the rays tilt the other way than the conventions say."""
    tilts = replace(instrument, sampling=Sampling()).rays(instrument.detector.width, torch.device("cpu"))[0]
    return bool(tilts[-1] < tilts[0])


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

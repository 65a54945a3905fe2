"""One run of a solver, and making whatever it leaves out."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces import AngleModel, Estimate, Monitor, Problem, Solver
from tomokit.numerics import shift
from tomokit.settings import Settings
from tomokit.solving.journal import Relay


def solve_once(problem: Problem, settings: Settings, start: Estimate | None, monitor: Monitor) -> Estimate:
    """The solver's estimate, with one image, angles and a PMF."""
    solver = settings.solver
    if problem.angles is not None:
        estimate = _from_angles(solver, problem, problem.angles, start, monitor)
    else:
        estimate = solver.solve(problem, start, monitor)
    angles, image = estimate.angles, estimate.image
    if angles is None or angles.shape != (len(problem.layers),):
        raise RuntimeError(f"Solver {solver.name!r} broke its contract: it must return one angle for each projection.")
    if not angles.isfinite().any():
        reasons = "".join(f" {finding.reason}" for finding in estimate.findings)
        raise InputError(f"Solver {solver.name!r} could place no projection.{reasons} Try another --solver.")
    if image is None:
        centred = problem.layers if estimate.shifts is None else _undo(estimate.shifts, problem.layers)
        known = replace(problem, layers=centred, shifts="none")
        image = _from_angles(settings.finisher, known, angles, None, Relay(monitor, "image from the angles")).image
    if image is None:
        raise RuntimeError(f"Solver {settings.finisher.name!r} broke its contract: it must return an image.")
    pmf = fitted_pmf(problem.angle_model, angles) if estimate.pmf is None else estimate.pmf
    return replace(estimate, image=image.detach(), angles=angles.detach(), pmf=pmf.detach())


def fitted_pmf(model: AngleModel, angles: Tensor) -> Tensor:
    """The member of the model's family that best explains the histogram of `angles`."""
    bins = (angles[angles.isfinite()] * (model.bins / (2 * math.pi))).round().long() % model.bins
    counts = bins.bincount(minlength=model.bins).float()
    return model.log_pmf(model.update(model.initial(), counts)).exp()


def _undo(shifts: Tensor, layers: Tensor) -> Tensor:
    return shift(layers[:, :1], -shifts.nan_to_num()[:, None])


def _from_angles(
    solver: Solver, problem: Problem, angles: Tensor, start: Estimate | None, monitor: Monitor
) -> Estimate:
    """Run a known-angle solver on the first layer of the projections whose angle is known."""
    known = angles.isfinite()
    rows = slice(None) if known.all() else known
    subset = replace(problem, layers=problem.layers[rows, :1], angles=angles[rows])
    if start is not None:
        start = Estimate(image=start.image) if start.image is not None else None
    estimate = solver.solve(subset, start, monitor)

    def spread(values: Tensor | None) -> Tensor | None:
        return None if values is None else torch.full_like(angles, math.nan).masked_scatter(known, values)

    return replace(estimate, angles=spread(estimate.angles), shifts=spread(estimate.shifts))

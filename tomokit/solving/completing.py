"""One run of a solver, and making whatever it leaves out."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces import AngleModel, Estimate, Monitor, Problem, Solver
from tomokit.interfaces.symmetry import with_equivalent_views
from tomokit.numerics import histogram, shift
from tomokit.settings import Settings
from tomokit.solving.handedness import conventional, likelier_sense
from tomokit.solving.journal import Relay
from tomokit.solving.shifts import centroid_shifts


def solve_once(problem: Problem, settings: Settings, start: Estimate | None, monitor: Monitor) -> Estimate:
    """The solver's estimate, with one image, angles and a PMF."""
    solver = settings.solver
    if problem.angles is not None:
        shifts = start.shifts if start is not None and start.shifts is not None else _revealed_shifts(problem)
        first = Estimate(image=start.image) if start and start.image is not None and solver.takes_start else None
        estimate = _from_angles(solver, problem, problem.angles, shifts, first, monitor)
    else:
        estimate = solver.solve(problem, start, monitor)
    problem = problem.through(estimate.instrument)
    angles, image = estimate.angles, estimate.image
    if angles is None or angles.shape != (len(problem.layers),):
        raise RuntimeError(f"Solver {solver.name!r} broke its contract: it must return one angle for each projection.")
    if not angles.isfinite().any():
        reasons = "".join(f" {finding.reason}" for finding in estimate.findings)
        raise InputError(f"Solver {solver.name!r} could place no projection.{reasons} Try another --solver.")
    if image is None:
        relay = Relay(monitor, "image from the angles")
        finished = _from_angles(settings.finisher, problem, angles, estimate.shifts, None, relay)
        image, estimate = finished.image, replace(estimate, findings=(*estimate.findings, *finished.findings))
    if image is None:
        raise RuntimeError(f"Solver {settings.finisher.name!r} broke its contract: it must return an image.")
    if not image.isfinite().all():
        raise RuntimeError(f"Solver {solver.name!r} diverged. Try its default options, or another --solver.")
    pmf = fitted_pmf(problem.angle_model, angles) if estimate.pmf is None else estimate.pmf
    estimate = replace(
        estimate, image=image.detach(), angles=angles.detach(), pmf=pmf.detach(), instrument=problem.instrument
    )
    # Whatever the user gave to start from has fixed the frame.
    model = problem.angle_model
    framed = problem.angles is not None or start is not None or bool(model.log_pmf(model.initial()).std() > 1e-4)
    return estimate if framed else conventional(problem, estimate)


def fitted_pmf(model: AngleModel, angles: Tensor) -> Tensor:
    """The member of the model's family that best explains the histogram of `angles`."""
    return model.log_pmf(model.update(model.initial(), histogram(angles, model.bins))).exp()


def _revealed_shifts(problem: Problem) -> Tensor | None:
    if problem.shifts == "none" or problem.angles is None or any(problem.instrument.sampling.unseen):
        return None
    # Only parallel rays keep the centroids on their orbit, so that a departure from it means motion.
    steady = not (problem.mirrored or problem.shifts == "each")
    projections, angles = problem.projections.cpu().numpy(), problem.angles.cpu().double().numpy()
    shifts = centroid_shifts(projections, angles, problem.sigma, steady)
    return None if shifts is None else torch.tensor(shifts, dtype=torch.float32, device=problem.device)


def _from_angles(
    solver: Solver, problem: Problem, angles: Tensor, shifts: Tensor | None, start: Estimate | None, monitor: Monitor
) -> Estimate:
    """Run a known-angle solver on the first layer of the projections whose angle is known, with `shifts` undone."""
    known = angles.isfinite()
    rows = slice(None) if known.all() else known
    layers = problem.layers[rows, :1]
    if shifts is not None:
        layers = shift(layers, -shifts[rows, None].nan_to_num())
    if problem.angles is not None:
        problem = problem.through(likelier_sense(problem, layers[:, 0], angles[rows]))
    views = with_equivalent_views(replace(problem, layers=layers, angles=angles[rows], shifts="none", raw=None))
    estimate = solver.solve(views, start, monitor)
    estimate = replace(estimate, instrument=estimate.instrument or problem.instrument, symmetry=problem.symmetry or 1)
    if estimate.angles is None or estimate.angles.shape != (len(views.layers),):
        return replace(estimate, angles=None)
    return replace(
        estimate, angles=torch.full_like(angles, math.nan).masked_scatter(known, estimate.angles), shifts=shifts
    )

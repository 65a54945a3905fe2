"""The contract of Solver."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, get_args

import torch
from torch import Tensor

from tomokit.interfaces import (
    AngleModel,
    Beam,
    Detector,
    Estimate,
    Instrument,
    Monitor,
    Prior,
    Problem,
    Representation,
    Solver,
    State,
    Verdict,
)
from tomokit.registry import Registry
from tomokit.simulation import simulate
from tomokit.testing.devices import DeviceGenerator, strict_device
from tomokit.testing.expectations import expect, expect_close, expect_documented, expect_tensor, noise

SIZE, COUNT, SNR, FAN_DEGREES = 20, 150, 100, 25

KNOWN_ANGLE_ERROR = 0.35
"""The relative error allowed from the true angles. A mirrored, turned or misscaled image is far above it."""


def check_solver(
    solver: type[Solver],
    representation: type[Representation] | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    device: str = "cpu",
    registry: Registry | None = None,
) -> None:
    """Check the estimate's form, progress reports, repeatability, resuming and initial guesses, on a tiny scan.

    A solver that sets `honours_instrument` is also given a fan beam, and one that sets `honours_prior` a prior.
    It runs up to eight times, so give `options` that keep it short.
    """
    expect_documented(solver)
    registry = registry or Registry.installed()
    basis = representation or registry.get(Representation, solver.default_representation)
    with strict_device(device) as place:
        trial = _Trial(solver(**(options or {})), basis, registry, place)
        unbroken, random_state = _Recorder(), torch.get_rng_state()
        first = trial.run(monitor=unbroken)
        expect(torch.get_rng_state().equal(random_state), "randomness must come only from `problem.generator`")
        _expect_same(trial.run(), first, "the same seed must give the same estimate")
        if unbroken.states:
            resumed = _Recorder(saved=unbroken.states[len(unbroken.states) // 2])
            _expect_same(trial.run(monitor=resumed), first, "a resumed run must equal an unbroken one")
        if solver.needs_angles:
            image = expect_tensor(first.image, (SIZE, SIZE), place, "the image from known angles")
            expect_close(image, trial.image, "the image from the true angles must be the object", KNOWN_ANGLE_ERROR)
        if solver.takes_start:
            trial.run(start=Estimate(image=trial.image))
            trial.run(start=Estimate(angles=trial.angles))
        if solver.honours_prior:
            _check_prior(trial, first)
        if solver.honours_instrument:
            _check_fan(trial)


class _Empty(Prior):
    """A denoiser that erases everything."""

    name = "empty"

    def denoise(self, images: Tensor, noise: float) -> Tensor:
        return torch.zeros_like(images)


def _check_prior(trial: "_Trial", plain: Estimate) -> None:
    image = trial.run(prior=_Empty(weight=1000)).image
    shrunk = image is not None and plain.image is not None and image.norm() < 0.9 * plain.image.norm()
    expect(shrunk, "with `honours_prior`, a solver's image must yield to `problem.prior`")


def _check_fan(trial: "_Trial") -> None:
    """The same projections of a fan, once with the solver told of it and once not."""
    fan = Instrument(beam=trial.registry.get(Beam, "fan")(Detector(SIZE), fan_degrees=FAN_DEGREES))
    problem = trial.problem(fan)
    views = problem.project(trial.angles)(problem.representation.analyze(trial.image))
    trial.layers = (views + trial.sigma * noise(COUNT, SIZE, device=trial.device))[:, None]
    told, untold = trial.run(instrument=fan), trial.run()
    promise = "with `honours_instrument`, a solver must use the rays of `problem.instrument`"
    if trial.solver.needs_angles:
        images = [expect_tensor(each.image, (SIZE, SIZE), trial.device, "the image") for each in (told, untold)]
        expect_close(images[0], trial.image, promise, KNOWN_ANGLE_ERROR)
        expect((images[0] - trial.image).norm() < (images[1] - trial.image).norm(), promise)
    else:
        pairs = (told.angles, untold.angles), (told.image, untold.image)
        expect(any(a is not None and b is not None and not a.allclose(b, equal_nan=True) for a, b in pairs), promise)


class _Trial:
    """A tiny scan, and runs of one solver on it."""

    def __init__(self, solver: Solver, basis: type[Representation], registry: Registry, device: torch.device) -> None:
        scan, truth = simulate("demo", size=SIZE, count=COUNT, snr=SNR, seed=0)
        frames = torch.tensor(scan.frames[:], dtype=torch.float32, device=device)
        scale = SIZE / 4 / float(frames.square().mean().sqrt())
        self.solver, self.registry, self.device = solver, registry, device
        self.layers, self.sigma = scale * frames, scale * (scan.sigma or 0)
        self.image = scale * torch.tensor(truth.image, dtype=torch.float32, device=device)
        self.angles = torch.tensor(truth.angles, dtype=torch.float32, device=device)
        self.projector = registry.projector_for(basis)(basis(SIZE, device))

    def problem(self, instrument: Instrument, prior: Prior | None = None) -> Problem:
        return Problem(
            layers=self.layers.clone(),
            sigma=self.sigma,
            projector=self.projector,
            angle_model=self.registry.get(AngleModel, "learned")(device=self.device),
            registry=self.registry,
            generator=DeviceGenerator(self.device).manual_seed(0),
            angles=self.angles.clone() if self.solver.needs_angles else None,
            instrument=instrument,
            prior=prior,
        )

    def run(
        self,
        start: Estimate | None = None,
        monitor: Monitor | None = None,
        instrument: Instrument | None = None,
        prior: Prior | None = None,
    ) -> Estimate:
        problem = self.problem(instrument or Instrument(), prior)
        estimate = self.solver.solve(problem, start, monitor)
        expect(problem.layers.equal(self.layers), "the problem's data must not be changed")
        _check_form(estimate, self.device)
        return estimate


@dataclass
class _Recorder(Monitor):
    saved: State | None = None
    states: list[State] = field(default_factory=list)

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        expect(0 <= fraction <= 1, f"the fraction of work done must lie between 0 and 1, not at {fraction}")
        expect(objective is None or objective.numel() == 1, "the objective must be a scalar")
        expect(image is None or image().shape == (SIZE, SIZE), "the image so far must have the shape (size, size)")

    def checkpoint(self, state: Callable[[], State]) -> None:
        values = state()
        expect(all(isinstance(value, Tensor) for value in values.values()), "a state must hold only tensors")
        self.states.append({name: value.detach().cpu().clone() for name, value in values.items()})

    def resumed(self) -> State | None:
        return self.saved


def _check_form(estimate: Estimate, device: torch.device) -> None:
    expect(isinstance(estimate, Estimate), "`run` must return an Estimate")
    angles = estimate.angles
    expect(angles is not None and angles.isfinite().any(), "the estimate must have angles")
    for name, values in ("the angles", angles), ("the shifts", estimate.shifts):
        if values is not None:
            expect_tensor(values.nan_to_num(0, math.inf, -math.inf), (COUNT,), device, name)
    if estimate.image is not None:
        expect_tensor(estimate.image, (SIZE, SIZE), device, "the image")
    if estimate.pmf is not None:
        pmf = expect_tensor(estimate.pmf, (estimate.pmf.numel(),), device, "the PMF")
        expect(pmf.min() >= 0 and abs(pmf.sum() - 1) < 1e-3, "the PMF must be non-negative and sum to 1")
    expect(estimate.rivals is None or estimate.rivals.shape[1:] == (COUNT,), "`rivals` must have the shape (S, L)")
    for finding in estimate.findings:
        expect(finding.verdict in get_args(Verdict) and finding.reason, "a finding must have a verdict and a reason")


def _expect_same(found: Estimate, wanted: Estimate, promise: str) -> None:
    for name in "image", "angles", "pmf":
        values = getattr(wanted, name)
        if values is not None:
            expect_close(getattr(found, name).nan_to_num(), values.nan_to_num(), promise)

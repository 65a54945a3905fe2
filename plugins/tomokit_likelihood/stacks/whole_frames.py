"""A stack's poses from its whole frames, and its layers as they would be about an upright axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import Beam, Estimate, Instrument, Poses, Problem, Representation
from tomokit.numerics import histogram
from tomokit_likelihood import schedule
from tomokit_likelihood.model.distribution import fitted_pmf
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import TOLERANCE
from tomokit_likelihood.model.rough_angles import RoughAngles
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.progress import Progress
from tomokit_likelihood.refining.paths import smoothed
from tomokit_likelihood.searching.search import rows_needed
from tomokit_likelihood.searching.starts import from_angles
from tomokit_likelihood.stacks.refinement import HOPELESS, Fit, PoseRefinement

COARSE_ROUNDS, FINE_ROUNDS = 50, 3
UNEXPLAINED = 0.02  # The share of the frames' differences that a coarse volume may leave.
FAINTEST = 8  # A sum of rows that calls for so many times the frames that there are is not worth following.
NEGLIGIBLE = 2.5e-3  # Pixels or radians.
FOREIGN = 2  # A frame is left out if its residual has this many times the typical power.


def summed(problem: Problem) -> Problem:
    """With the sum over the rows as the only layer. A cone is a fan for it, and a nod hardly changes it."""
    assert problem.stack is not None
    layer = problem.stack.frames.sum(1, keepdim=True) / math.sqrt(problem.stack.frames.shape[1])
    return replace(problem, layers=layer, raw=problem.raw and summed(problem.raw))


def has_a_volume(problem: Problem) -> bool:
    """Whether there are whole frames, along rays that `project_volume` can follow."""
    beam, width = problem.instrument.beam, problem.layers.shape[-1]
    if problem.stack is None or problem.projector_for(problem.registry.get(Representation, "pixel"), width) is None:
        return False
    if beam is None or type(beam).source_distance is not Beam.source_distance:
        return True
    return replace(problem.instrument, axis=0.0).is_parallel(width) and not len(beam.initial())


def from_whole_frames(
    problem: Problem, solution: Solution, options: MarchOptions, progress: Progress, insist: bool
) -> Estimate | None:
    """The poses that `solution` leads to, or None if a rigid volume does not explain the frames.

    Unless told to `insist`, it also gives up where a search of other layers might do better.
    """
    data = solution.data
    if not (insist or problem.rough_angles is not None) and rows_needed(data) > FAINTEST * len(data):
        return None
    if problem.stack is None or not (problem.stack.central or math.isinf(_distance(data.problem.instrument))):
        return None
    frames = WholeFrames.of(problem, solution, options)
    fit = frames.coarse(lambda done: progress.aligning(done / 3))

    if fit.unexplained > (HOPELESS if insist else UNEXPLAINED) and problem.rough_angles is None:
        return None
    return frames.estimate(fit, lambda done: progress.aligning((1 + 2 * done) / 3))


@dataclass(frozen=True)
class WholeFrames:
    problem: Problem
    """With all its layers, and the instrument that `solution` found."""

    solution: Solution
    options: MarchOptions
    refinement: PoseRefinement

    @classmethod
    def of(cls, problem: Problem, solution: Solution, options: MarchOptions) -> "WholeFrames":
        instrument = solution.problem.instrument
        problem = replace(problem.through(instrument), symmetry=solution.data.symmetry)
        assert problem.stack is not None
        fixed = {"across"} if problem.shifts == "none" and "axis" not in instrument.unknown else set()
        fixed |= set() if len(instrument.beam_parameters) == 1 else {"distance"}
        fixed |= problem.stack.fixed
        diameter = min(problem.layers.shape[-1], 1.25 * solution.data.diameter + 2)
        refinement = PoseRefinement(
            problem.stack.frames, problem.sigma, diameter, RoughAngles.of(problem), frozenset(fixed)
        )
        return cls(problem, solution, options, refinement)

    def coarse(self, report: Callable[[float], None]) -> Fit:
        data, instrument = self.solution.data, self.problem.instrument
        angles = data.dealt_out(data.scatter(self.solution.all_residuals().poses.angles[0]))
        if self.problem.rough_angles is not None:
            angles = torch.where(self.problem.rough_angles.isfinite(), self.problem.rough_angles, angles)
        across = (
            0 * angles + instrument.axis / instrument.sampling.step + (0 if data.centring is None else data.centring)
        )
        fit = Fit(replace(Poses.at(angles), across=across), _distance(instrument))
        rounds = math.ceil(COARSE_ROUNDS * min(1, self.options.effort**0.5))
        return self.refinement.run(fit, self.refinement.widths()[0], rounds, report)

    def estimate(self, fit: Fit, report: Callable[[float], None]) -> Estimate:
        problem, count = self.problem, len(self.problem.layers)
        rounds = math.ceil(FINE_ROUNDS * self.options.effort**0.5)
        fit = self.refinement.run(fit, self.refinement.widths()[1], rounds, report)
        assert problem.stack is not None and fit.misfits is not None
        poses, instrument = fit.poses, replace(problem.instrument, axis=0.0)
        if "distance" not in self.refinement.fixed and math.isfinite(fit.distance):
            instrument = replace(
                instrument, beam_parameters=instrument.beam_parameters * _distance(instrument) / fit.distance
            )
        noise, typical = problem.sigma**2, float(fit.misfits.median())
        kept = fit.misfits <= FOREIGN * max(noise, typical) + TOLERANCE * max(
            0, typical - noise, 1e-3 * float(problem.stack.frames.var(0).mean())
        )
        angles = poses.angles
        if problem.ordered:
            angles = angles.masked_scatter(kept, smoothed(angles[kept], kept.nonzero()[:, 0]))
        angles = torch.where(kept, angles % (2 * math.pi), math.nan)

        layers = problem.layers + problem.stack.mixing @ self.refinement.flattened(fit, poses.across)
        flat = replace(problem, layers=layers[:, :1], instrument=replace(instrument, beam=None), raw=None)
        data = Observations(flat, torch.arange(count, device=problem.device), poses.across)
        model = ForwardModel(data, math.inf, schedule.grid_bins(data.diameter / 2, 6), data.annealed(1e-5))

        def present(values: Tensor) -> Tensor | None:
            return values if values.abs().max() > NEGLIGIBLE else None

        return Estimate(
            image=from_angles(data, model, angles[None]).image(problem.representation),
            angles=angles,
            pmf=fitted_pmf(problem.angle_model, histogram(angles, 2 * (problem.angle_model.bins // 2))),
            shifts=present(poses.across),
            heights=present(poses.down),
            slants=present(poses.slants),
            nods=present(poses.nods),
            flattened=layers,
            rivals=self.solution.rivals if len(self.solution.rivals) else None,
            instrument=instrument,
            symmetry=data.symmetry,
            findings=self.solution.findings,
        )


def _distance(instrument: Instrument) -> float:
    """In the layers' pixels, and with the sign that `project_volume` takes."""
    if instrument.beam is None:
        return math.inf
    distance = instrument.beam.source_distance(instrument.beam_parameters) / instrument.sampling.step
    return -distance if instrument.clockwise else distance

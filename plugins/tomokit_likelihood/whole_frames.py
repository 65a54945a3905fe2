"""A stack's poses from its whole frames, and its layers as they would be about an upright axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Self

import torch
from torch import Tensor

from tomokit import Beam, Estimate, Geometry, Problem, Representation
from tomokit.numerics import histogram, shift, wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.engine.fit import Linearisation, Unknowns, accelerated_fit, fit
from tomokit_likelihood.engine.holdout import prefer
from tomokit_likelihood.engine.search import GAIN
from tomokit_likelihood.models.candidates import fitted_pmf
from tomokit_likelihood.models.images import from_angles
from tomokit_likelihood.models.observations import Departures, Observations
from tomokit_likelihood.models.posterior import are_inliers
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.spectrum import NOISE_SLACK
from tomokit_likelihood.models.templates import Templates
from tomokit_likelihood.models.volume import MEANS, Frames, resized
from tomokit_likelihood.motions import MOTIONS
from tomokit_likelihood.motions.motion import LOGARITHMS
from tomokit_likelihood.motions.smooth import smoothed
from tomokit_likelihood.refinement import ELSEWHERE

COARSE_WIDTH, MOST_VOXELS = 32, 2**20
FIRST_ITERATIONS = 4  # For the volume alone, on a new grid.
HELD_OUT_ITERATIONS = 5
UNEXPLAINED = 0.02  # The share of the frames' differences that a right coarse volume may leave.
PLACES = 120  # The angles at which a frame is tried that may be lost.
ALL_ROUND = 0.5  # The length of the views' mean direction. It is 0.64 for half a turn.
SLANTS = (0.1, 0.04)  # Radians to each side, for one parabola after another.
SETTLED = math.radians(0.05)
NEGLIGIBLE = 2.5e-3  # Pixels or radians.
BORDER = 0.1  # Of the rows, at each end. Few frames see what lies beyond, so the volume is poor there.
FOREIGN = 8  # A frame's misfit is taken as the mean of only so many squares, since a model's errors do not average out.


def has_a_volume(problem: Problem) -> bool:
    """Whether there are whole frames, along rays that a volume projector can follow."""
    beam, width = problem.instrument.beam, problem.layers.shape[-1]
    if problem.stack is None or problem.projector_for(problem.registry.get(Representation, "pixel"), width) is None:
        return False
    if beam is None or type(beam).source_distance is not Beam.source_distance:
        return problem.stack.central or not _tangent(problem)
    return replace(problem.instrument, axis=0.0).is_parallel(width) and not len(beam.initial())


def summed(problem: Problem) -> Problem:
    """With the sum over the rows as the only layer. A cone is a fan for it, and a nod hardly changes it."""
    assert problem.stack is not None
    return replace(problem, layers=problem.stack.frames.sum(1, keepdim=True) / math.sqrt(problem.stack.frames.shape[1]))


@dataclass(frozen=True)
class VolumeSolution:
    """A volume and the poses of all frames, and the solution for sinograms that they started from."""

    solution: Solution
    frames: Frames
    unknowns: Unknowns
    free: frozenset[str]

    @classmethod
    def of(
        cls, problem: Problem, solution: Solution, effort: float, report: Callable[[float], None], aligned: bool = True
    ) -> Self:
        """On a coarse grid. Every motion is fitted, and those are kept that the test prefers.

        Unless `aligned`, it starts from the frames as they were measured, and not from preparation's proposal.
        """
        data = solution.data
        problem = replace(problem.through(data.problem.instrument), rough_angles=data.problem.rough_angles)
        assert problem.stack is not None
        stack, angles = problem.stack, data.distributed(data.scatter(solution.first_angles()))
        own = {"angles": angles, **{name: motion.values for name, motion in data.motions.items()}}
        own |= {"down": stack.heights} if aligned and stack.heights.any() and "down" not in problem.fixed else {}
        slant, tangent = float(stack.slants.mean()) * aligned, _tangent(problem)
        # From one side only, a nod that all frames share is nearly the same as a tilt of the volume.
        all_round = bool(torch.hypot(angles.cos().mean(), angles.sin().mean()) < ALL_ROUND)
        numbers = {
            "axis": (data.axis, "axis" in problem.instrument.unknown),
            "slant": (slant, "slants" not in problem.fixed),
            "nod": (0.0, "nods" not in problem.fixed and all_round),
            "beam": (tangent, bool(tangent) and len(problem.instrument.beam_parameters) == 1),
        }
        shared = {name: angles.new_tensor([value]) for name, (value, _) in numbers.items()}
        free = frozenset([*own, *(name for name, (_, is_free) in numbers.items() if is_free)])

        _, rows, width = stack.frames.shape
        diameter, steepest = min(width, 1.25 * data.diameter + 2), abs(tangent) * rows / width + abs(math.sin(slant))
        frames = Frames(problem, min(COARSE_WIDTH, _fine_width(problem)), diameter, steepest)
        found = cls(solution, frames, Unknowns(angles.new_zeros(1, *frames.shape), own, shared), free)._with_volume()
        found = found._with_tested_motions()._fitted(schedule.PLACING, effort)._reassigned()
        report(0.2)
        found = found._at_its_best_slant() if "slant" in free and not all_round else found
        found = replace(found, unknowns=frames.confined(found.unknowns))._fitted(schedule.PLACING, effort)
        report(0.4)
        found = found._with_tested_motions()
        linearised, budget = partial(frames.linearised, free=found.free), schedule.COARSE_VOLUME.at(effort)
        found = replace(found, unknowns=accelerated_fit(linearised, found.unknowns, *budget, SETTLED))
        report(0.7)
        return found._without_negligible()

    def sharpened(self, effort: float) -> Self:
        """On the fine grid."""
        frames = replace(self.frames, width=_fine_width(self.frames.problem))
        if frames.width == self.frames.width:
            return self
        finer = replace(self, frames=frames, unknowns=frames.confined(frames.regridded(self.unknowns)))
        return finer._with_volume()._at_proposed_heights()._fitted(schedule.FINE_VOLUME, effort)

    def _at_proposed_heights(self) -> Self:
        """For each frame that fits better there. A coarse volume draws in those that see beyond all the others."""
        own = self.unknowns.own
        if "down" not in own:
            return self
        proposed = self.frames.stack.heights + (own["down"] - self.frames.stack.heights).median()
        trial = replace(self, unknowns=replace(self.unknowns, own=own | {"down": proposed}))
        down = proposed.where(trial.misfits < ELSEWHERE * self.misfits, own["down"])
        return replace(self, unknowns=replace(self.unknowns, own=own | {"down": down}))

    @cached_property
    def misfits(self) -> Tensor:
        """(L,): each frame's mean squared residual, without the rows that only its own jump has brought into view."""
        frames = self.frames
        squares, down = (
            (frames.values - frames.templates(self.unknowns)).square().mean(2),
            frames.geometry(self.unknowns).down,
        )
        rows = torch.arange(squares.shape[1], device=squares.device) - (squares.shape[1] - 1) / 2
        shared = (rows - frames.ratio * (down - down.median())[:, None]).abs() <= (0.5 - BORDER) * len(rows)
        return (squares * shared).sum(1) / shared.sum(1).clamp_min(1)

    @property
    def unexplained(self) -> float:
        """The share of the frames' differences that a typical one's residual has beyond its noise."""
        noise = float(self.frames.noise.mean())
        return (float(self.misfits.median()) - NOISE_SLACK * noise) / max(self.frames.differences - noise, noise / 100)

    @property
    def is_explained(self) -> bool:
        return self.unexplained < UNEXPLAINED

    def held_out_costs(self, other: Self) -> tuple[Tensor, Tensor]:
        ours, theirs = (each._linearised().held_out(HELD_OUT_ITERATIONS).evidence() for each in (self, other))
        return ours, theirs

    def estimate(self) -> Estimate:
        problem, unknowns, solution = self.frames.problem, self.unknowns, self.solution
        geometry, instrument = self.frames.geometry(unknowns, aligned=True), problem.instrument
        if "beam" in self.free:
            parameters = instrument.beam_parameters * float(unknowns.shared["beam"]) / _tangent(problem)
            instrument = replace(instrument, beam_parameters=parameters)
        kept = are_inliers(self.misfits, FOREIGN, float(self.frames.noise.mean()), 1e-2 * self.frames.differences)
        angles = unknowns.own["angles"]
        if problem.ordered:
            angles = angles.masked_scatter(kept, smoothed(angles[kept], kept.nonzero()[:, 0]))
        angles = torch.where(kept, angles % math.tau, math.nan)

        # The frames tell only the ratios of their scales and gains.
        scales, gains = (
            None if (each := unknowns.own.get(name)) is None else (each - each.mean()).exp() for name in LOGARITHMS
        )
        layers = problem.layers if gains is None else problem.layers / gains[:, None, None]
        layers = layers + self.frames.stack.mixing @ self._flattening(geometry)
        flat = replace(
            problem, layers=layers[:, :1], instrument=replace(instrument, beam=None), symmetry=solution.data.symmetry
        )
        data = Observations(
            flat, torch.arange(len(layers), device=problem.device), 0.0, {"across": Departures(geometry.across, 0.0)}
        )
        model = Templates(data, math.inf, schedule.grid_bins(data.diameter / 2, 6), data.annealed(1e-5))

        def present(values: Tensor) -> Tensor | None:
            return values if values.abs().max() > NEGLIGIBLE else None

        return Estimate(
            image=from_angles(data, model, angles[None]).image(problem.representation),
            angles=angles,
            pmf=fitted_pmf(problem.angle_model, histogram(angles, 2 * (problem.angle_model.bins // 2))),
            shifts=present(geometry.across),
            heights=present(geometry.down),
            slants=present(geometry.slants),
            nods=present(geometry.nods),
            scales=scales,
            gains=gains,
            flattened=layers,
            rivals=solution.rivals if len(solution.rivals) else None,
            instrument=instrument,
            symmetry=data.symmetry,
            findings=solution.findings,
        )

    def _linearised(self) -> Linearisation:
        return self.frames.linearised(self.unknowns, self.free)

    def _with_volume(self) -> Self:
        step = self.frames.linearised(self.unknowns, frozenset()).step(FIRST_ITERATIONS)
        return replace(self, unknowns=replace(self.unknowns, image=self.unknowns.image + step.image))

    def _fitted(self, budget: schedule.Newton, effort: float) -> Self:
        linearised = partial(self.frames.linearised, free=self.free)
        return replace(self, unknowns=fit(linearised, self.unknowns, *budget.at(effort)))

    def _with_tested_motions(self) -> Self:
        """With the motions that help to predict held-out frames, of those that it has and those that it lacks."""
        problem, old = self.frames.problem, self.unknowns
        own = {name: 0 * old.own["angles"] for name, motion in MOTIONS.items() if motion.is_allowed(problem)} | old.own
        linear = self.frames.linearised(replace(old, own=own), frozenset(own)).held_out(HELD_OUT_ITERATIONS)
        costs, unexplained, kept = linear.evidence(), float(torch.as_tensor(linear.model_error).sum()) / 2, dict(own)
        for name in own.keys() & MOTIONS:
            others = {key: slopes for key, slopes in linear.by_own.items() if key != name}
            steady = replace(
                linear, residuals=linear.residuals + own[name][:, None] * linear.by_own[name], by_own=others
            )
            earned = MOTIONS[name].matters(problem, linear.priors[name].deviation)
            earned = earned and prefer(costs, steady.evidence(), own["angles"], unexplained)
            if not (earned or (name == "across" and problem.shifts == "each")):
                del kept[name]
        return replace(self, unknowns=replace(old, own=kept), free=self.free - own.keys() | kept.keys())

    def _without_negligible(self) -> Self:
        """Of what all frames share. The volume takes up most of that, so it counts half as much as a spread."""
        problem, shared = self.frames.problem, dict(self.unknowns.shared)
        for name in self.free & MEANS.keys():
            if not MOTIONS[MEANS[name]].matters(problem, abs(float(shared[name])) / 2):
                del shared[name]
        return replace(
            self, unknowns=replace(self.unknowns, shared=shared), free=self.free & {*self.unknowns.own, *shared}
        )

    def _at_its_best_slant(self) -> Self:
        """Seen from one side, a slant is nearly a turn of the volume, which no linear step can follow far.

        So the volume is made anew for a few slants, and parabolas through their costs lead to the least.
        """

        @cache
        def trial(turn: float) -> tuple[float, Unknowns]:
            unknowns = self.frames.slanted(replace(self.unknowns, image=0 * self.unknowns.image), turn)
            linear = self.frames.linearised(unknowns, frozenset())
            unknowns += linear.step(2 * FIRST_ITERATIONS)
            return linear.cost(unknowns, linear.residuals_at(unknowns)), unknowns

        turn = 0.0
        for reach in SLANTS:
            below, here, above = (trial(turn + side * reach)[0] for side in (-1, 0, 1))
            step = reach * max(-2, min(2, (below - above) / max(2 * (below + above - 2 * here), 1e-9)))
            if trial(turn + step)[0] > here - GAIN:
                break
            turn += step
        return replace(self, unknowns=trial(turn)[1]) if turn else self

    def _reassigned(self) -> Self:
        """With each frame that fits far better from another side moved there."""
        frames, own = self.frames, self.unknowns.own
        if frames.problem.rough_angles is not None:
            return self
        places = torch.arange(PLACES, device=frames.problem.device) * (math.tau / PLACES)
        geometry = frames.geometry(self.unknowns)
        slant, shifts = float(geometry.slants.median()), frames.ratio * geometry.shifts
        views = Geometry.about_axis(places, slants=slant, source_distance=geometry.source_distance)
        centred = shift(shift(frames.values, -shifts[:, :1]).mT, -shifts[:, 1:]).mT
        distances, best = torch.cdist(
            centred.flatten(1), frames.projection(views)(self.unknowns.image[0]).flatten(1)
        ).min(1)
        jumps = distances.square() / centred[0].numel() < ELSEWHERE * self.misfits
        jumps &= wrap(places[best] - own["angles"]).abs() > 2 * math.tau / PLACES
        return replace(
            self, unknowns=replace(self.unknowns, own=own | {"angles": places[best].where(jumps, own["angles"])})
        )

    def _flattening(self, geometry: Geometry) -> Tensor:
        """(L, rows, width): what has to be added to the aligned frames to make each row a sinogram with its shifts.

        That is the volume's projection about an upright axis and within the slices, less that at the true poses.
        """
        frames, volume = self.frames, self.unknowns.image[0]
        upright = Geometry.about_axis(
            geometry.angles, across=geometry.across, scales=geometry.scales.log().mean().exp()
        )
        difference = frames.projection(upright)(volume) - frames.projection(geometry)(volume)
        return frames.ratio * resized(difference, *frames.stack.frames.shape[1:])


def _fine_width(problem: Problem) -> int:
    assert problem.stack is not None
    _, rows, width = problem.stack.frames.shape
    return round(width * min(1, (MOST_VOXELS / (rows * width**2)) ** (1 / 3)))


def _tangent(problem: Problem) -> float:
    """Of the half angle that the layers span at a cone's source, with the sign that a geometry takes."""
    instrument = problem.instrument
    if instrument.beam is None:
        return 0.0
    distance = instrument.beam.source_distance(instrument.beam_parameters) / instrument.sampling.step
    return problem.layers.shape[-1] / 2 / (-distance if instrument.clockwise else distance)

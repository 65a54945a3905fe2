"""The default solver."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from tomokit import Estimate, Finding, Monitor, Problem, Solver, State
from tomokit.numerics import rebin_pmf
from tomokit_likelihood.effects.classes import FEWEST_ROWS, each_object, reassigned
from tomokit_likelihood.effects.deformation import NOT_RIGID, chained
from tomokit_likelihood.effects.symmetry import with_symmetry
from tomokit_likelihood.engine.holdout import best_start
from tomokit_likelihood.hypotheses import with_effects
from tomokit_likelihood.marching import Search, oriented, rows_needed
from tomokit_likelihood.models.candidates import fitted_pmf
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.templates import Templates
from tomokit_likelihood.motions.centroids import centred
from tomokit_likelihood.motions.recorded import RecordedAngles
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.progress import Progress
from tomokit_likelihood.refinement import Refined, at_angles, refined
from tomokit_likelihood.whole_frames import VolumeSolution, has_a_volume, summed

MOST_LAYERS = 8  # Each one costs an image, and more hardly sharpen the angles.
LEAST_REFINING_EFFORT = 0.5  # A search that is cut short shows in the evidence. A refinement would only blur the image.
FAINTEST = 8  # A sum of rows that calls for so many times the frames that there are is not worth searching.

STEEP = math.radians(5)  # A proposed slant that is smaller and wrong is undone by the fit itself.

OVERRULED = Finding("reliable", "The given angles do not explain the projections, so they served only as a start.")
UNUSED_PRIOR = Finding(
    "reliable", "The prior shapes the slices of the volume. The angles of a stack are found without it."
)


class March(Solver):
    """The marginal likelihood, maximised from coarse to fine over many starts."""

    name = "march"
    options_type = MarchOptions
    options: MarchOptions
    takes_start = honours_instrument = honours_prior = calibrates = finds_objects = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        run = _Run(problem, start, self.options, monitor)
        estimate = run.volume() if has_a_volume(run.measured) and (problem.classes or 1) == 1 else run.objects()
        unused = problem.prior is not None and (problem.stack is not None or problem.layers.shape[1] > 1)
        return replace(estimate, findings=(*estimate.findings, *[UNUSED_PRIOR] * unused))

    def kernels(self, problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
        """For `tomokit bench speed`: the likelihood and its gradient in the templates, beside their bare products."""
        data, bins = Observations.of(problem), problem.angle_model.bins
        model = Templates(data, torch.inf, bins, data.annealed(1e-3))
        mixture, half = model.mixture(data), model.whitening(data.layers(slice(len(model.turn.angles))))[None]
        log_pmf, rows = half.new_zeros(1, bins), problem.layers.flatten(1)
        templates, scores = rows[:bins].clone(), rows.new_empty(len(rows), bins)

        def ours() -> object:
            costs, sums, counts, _ = mixture.expect(half, log_pmf)
            return costs.sum(), counts[..., None] * half - sums

        return {"likelihood": (ours, lambda: torch.mm(rows, templates.T, out=scores).T @ rows)}


class _Run:
    """What the steps of one run share. The result of each first search is offered as a checkpoint."""

    def __init__(self, problem: Problem, start: Estimate | None, options: MarchOptions, monitor: Monitor) -> None:
        self.problem, self.start, self.progress = problem, start, Progress(monitor)
        self.search = Search(problem, options, self.progress.searching)
        self.refining = options.model_copy(update={"effort": max(options.effort, LEAST_REFINING_EFFORT)})
        self.state: State = monitor.resumed() or {}
        self.searches, self.rows = 0, Observations.of(problem)
        # A start's image and shifts refer to the layers as they are.
        framed = start is not None and (start.image is not None or start.shifts is not None)
        self.measured = replace(problem, raw=None) if framed or problem.raw is None else problem.raw

    def objects(self) -> Estimate:
        solution = best_start(chain.from_iterable(map(self.solutions, self.copies())))
        may_deform = (self.problem.classes or 1) == 1 and not solution.is_explained
        if may_deform and (estimate := self.deforming(solution, solution.whole_posterior.angles)):
            return estimate
        solutions = each_object(solution, self.problem, self.search, self.explained)
        shares = (self.progress.share(place, len(solutions)) for place in range(len(solutions)))
        results = [refined(oriented(each), self.refining, share) for each, share in zip(solutions, shares, strict=True)]
        pairs = zip(reassigned(results) if results[1:] else results, solutions, strict=True)
        first, *others = (_estimate(result, solution) for result, solution in pairs if len(result.data))
        return replace(first, others=tuple(others))

    def volume(self) -> Estimate:
        coarse = best_start(self.volumes())
        angles = coarse.unknowns.own["angles"][coarse.solution.data.order]
        if not coarse.is_explained and (estimate := self.deforming(coarse.solution, angles)):
            return estimate
        estimate = coarse.sharpened(self.refining.effort).estimate()
        # Many frames that fit no view may show a second object, which only the layers can tell.
        strays = 0 if estimate.angles is None else int(estimate.angles.isnan().sum())
        if self.problem.classes is None and strays >= FEWEST_ROWS and (objects := self.objects()).others:
            return objects
        return estimate

    def deforming(self, solution: Solution, angles: Tensor) -> Estimate | None:
        """For an object that is not rigid, if the test prefers that to the rigid fit's `angles`."""
        layers = self.problem.through(solution.problem.instrument).layers
        if (found := chained(solution, layers, angles)) is None:
            return None
        data = replace(solution.data, problem=replace(solution.problem, layers=layers[:, :1]))
        solution = replace(solution, data=data, findings=(NOT_RIGID,))
        return _estimate(at_angles(solution, found, self.refining), solution)

    def volumes(self) -> Iterator[VolumeSolution]:
        """From each sinogram that could lead to the frames' poses, the likeliest first.

        The sum over the rows is quickest to search, and least upset by a cone or a wobble. The layers say more.
        Both rest on the slant that preparation proposed, and the layers of the frames as they were measured do not.
        """
        problem, given = self.measured, self.measured.rough_angles is not None
        assert problem.stack is not None

        def fitted(solution: Solution, aligned: bool = True) -> VolumeSolution:
            return VolumeSolution.of(problem, oriented(solution), self.refining.effort, self.progress.aligning, aligned)

        total = replace(self.rows, problem=summed(problem))
        if given or rows_needed(total) < FAINTEST * len(total):
            yield fitted(next(self.solutions(total.problem)))
        if not given:
            yield fitted(best_start(self.solutions(problem)))
        if problem.stack.slants.abs().max() > STEEP and "slants" not in problem.fixed:
            unturned = replace(problem, layers=problem.stack.mixing @ problem.stack.measured)
            yield fitted(next(self.solutions(unturned)), aligned=False)

    def copies(self) -> list[Problem]:
        """The projections as they were measured. An object that overhangs is first tried about the proposed axis."""
        proposed = self.measured is self.problem.raw and any(self.problem.instrument.sampling.unseen)
        return [replace(self.problem, raw=None)] * proposed + [self.measured]

    def solutions(self, problem: Problem) -> Iterator[Solution]:
        """From the rows as they stand, and from the rows centred on their centroids, the likelier first.

        Centring makes a search independent of the axis. But where an object stands may be all that tells its angle.
        """
        # A symmetry is imposed only once the object's centre is known.
        layers, sampling = problem.layers[:, :MOST_LAYERS], problem.instrument.sampling
        data = replace(self.rows, problem=replace(problem, layers=layers, symmetry=None))
        movable = not any(sampling.unseen) and (problem.shifts != "none" or "axis" in problem.instrument.unknown)
        centring = movable and (problem.shifts == "each" or sampling.raw)
        yield (first := self.solution(centred(data) if centring else data))
        if movable and problem.shifts != "each" and self.start is None:
            yield self.solution(replace(data, axis=first.data.axis) if centring else centred(data))

    def solution(self, data: Observations) -> Solution:
        self.progress.begin(data)
        if self.start is not None:
            return self.started(data, self.start)
        label, self.searches = f"{self.searches}.", self.searches + 1
        if saved := {key.removeprefix(label): value for key, value in self.state.items() if key.startswith(label)}:
            solution = Solution.restored(data, self.search.angle_model, saved)
        else:
            solution = self.search(data)
            self.state = self.state | {label + key: value for key, value in solution.state().items()}
            self.progress.monitor.checkpoint(self.state.copy)
        return self.explained(solution, self.progress.calibrating)

    def started(self, data: Observations, start: Estimate) -> Solution:
        """Given angles are a hypothesis too. Only a model that explains the rows without them overrules them."""
        solution = self.explained(self.search.started(data, start), self.progress.calibrating)
        recorded = RecordedAngles.of(data.problem)
        if recorded is None or recorded.are_held or solution.is_explained:
            return solution
        blind = replace(data, problem=replace(data.problem, rough_angles=None))
        free = replace(self.explained(self.search.started(blind, start)), findings=(OVERRULED,))
        return free if free.is_explained and free.is_preferred_to(solution) else solution

    def explained(self, solution: Solution, report: Callable[[float, Solution], None] = lambda *_: None) -> Solution:
        search = self.search if self.start is None else None
        return with_symmetry(with_effects(solution, search, report), self.problem.symmetry, search)


def _estimate(result: Refined, solution: Solution) -> Estimate:
    data, problem = result.data, result.data.problem
    angles, model = data.distributed(data.scatter(result.angles)) % math.tau, problem.angle_model
    counts = rebin_pmf(result.counts, data.symmetry * len(result.counts))
    if data.is_ambiguous:
        counts = counts.view(data.symmetry, -1).mean(0).repeat(data.symmetry)
    factors = {name: data.motions[name].values.exp() for name in ("scales", "gains") if name in data.motions}
    return Estimate(
        image=result.candidates.image(problem.representation),
        angles=angles,
        pmf=fitted_pmf(model, rebin_pmf(counts, 2 * (model.bins // 2))),
        shifts=None if data.shifts is None else data.shifts + 0 * angles,
        scales=factors.get("scales"),
        gains=factors.get("gains"),
        rivals=solution.rivals if len(solution.rivals) else None,
        instrument=problem.instrument,
        symmetry=data.symmetry,
        findings=solution.findings,
    )

"""The default solver."""

from collections.abc import Callable
from dataclasses import replace

import torch

from tomokit import Estimate, Monitor, Problem, Solver, State
from tomokit_likelihood.effects import effects_of, explained
from tomokit_likelihood.kernels import likelihood_kernels
from tomokit_likelihood.model.candidates import Report
from tomokit_likelihood.model.solution import Refined, Solution
from tomokit_likelihood.objects import each_object
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.progress import Progress
from tomokit_likelihood.refining.estimates import estimate_of, reassigned
from tomokit_likelihood.refining.given_prior import stack_notes
from tomokit_likelihood.refining.refinement import refine
from tomokit_likelihood.searching.classes import FEWEST_ROWS
from tomokit_likelihood.searching.first_solution import Searcher, oriented
from tomokit_likelihood.stacks.whole_frames import from_whole_frames, has_a_volume, summed

MOST_LAYERS = 8  # Each one costs an image, and more hardly sharpen the angles.
LEAST_REFINING_EFFORT = 0.5  # A search that is cut short shows in the evidence. A refinement would only blur the image.


class March(Solver):
    """The marginal likelihood, maximised from coarse to fine over many starts."""

    name = "march"
    options_type = MarchOptions
    options: MarchOptions
    takes_start = honours_instrument = honours_prior = calibrates = finds_objects = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        estimate = self._estimate(problem, start, monitor)
        return replace(estimate, findings=(*estimate.findings, *stack_notes(problem)))

    def _estimate(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        state, progress = monitor.resumed(), Progress(monitor)
        whole_frames = has_a_volume(problem) and (problem.classes or 1) == 1
        if whole_frames and (state is None or "summed" in state):
            # A stack's sum over its rows is quickest to search, and least upset by a cone or a wobble.
            solution, _ = self._coarse(summed(problem), start, state, progress, {"summed": torch.ones(())})
            estimate = from_whole_frames(problem, solution, self._refining, progress, insist=False)
            if estimate is not None and not _may_hide_a_class(problem, estimate):
                return estimate
            state = None

        solution, searcher = self._coarse(problem, start, state, progress, {})
        solutions = each_object(problem, solution, searcher)
        if whole_frames and len(solutions) == 1 and solution.held is None:
            estimate = from_whole_frames(problem, solution, self._refining, progress, insist=True)
            if estimate is not None:
                return estimate
        objects = [self._refined(problem, each, progress.share(k, len(solutions))) for k, each in enumerate(solutions)]
        first, *others = map(estimate_of, reassigned(objects) if len(objects) > 1 else objects, solutions)
        return replace(first, others=tuple(others))

    def kernels(self, problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
        return likelihood_kernels(problem)

    @property
    def _refining(self) -> MarchOptions:
        return self.options.model_copy(update={"effort": max(self.options.effort, LEAST_REFINING_EFFORT)})

    def _coarse(
        self, problem: Problem, start: Estimate | None, state: State | None, progress: Progress, label: State
    ) -> tuple[Solution, Searcher]:
        """The search, and then each effect that the data support."""
        # A symmetry is imposed only once the object's centre is known.
        searcher = Searcher(replace(_first_layers(problem), symmetry=None), self.options, progress.searching)
        progress.begin(searcher.problem)
        if state is not None:
            solution = Solution.restored(searcher.problem, searcher.angle_model, state)
        else:
            solution = searcher.first_solution(start)
            progress.monitor.checkpoint(lambda: solution.state() | label)
        effects = effects_of(problem, self.options, searcher.search if start is None else None)
        return oriented(explained(solution, effects, progress.calibrating)), searcher

    def _refined(self, problem: Problem, solution: Solution, report: Report) -> Refined:
        refined = refine(solution, self._refining, report)
        for effect in effects_of(problem, self._refining, None):
            refined = effect.finish(refined)
        return refined


def _first_layers(problem: Problem) -> Problem:
    return replace(problem, layers=problem.layers[:, :MOST_LAYERS], raw=problem.raw and _first_layers(problem.raw))


def _may_hide_a_class(problem: Problem, estimate: Estimate) -> bool:
    return problem.classes is None and estimate.angles is not None and int(estimate.angles.isnan().sum()) >= FEWEST_ROWS

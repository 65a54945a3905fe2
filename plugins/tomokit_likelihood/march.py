"""The default solver."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from tomokit import Estimate, Finding, Monitor, Problem, Solver, State
from tomokit.numerics import rebin_pmf
from tomokit_likelihood.effects import EFFECTS, Effect, explained
from tomokit_likelihood.kernels import likelihood_kernels
from tomokit_likelihood.model.distribution import fitted_pmf
from tomokit_likelihood.model.solution import Refined, Solution
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.progress import Progress
from tomokit_likelihood.refining.refinement import refine, too_little_effort
from tomokit_likelihood.searching.first_solution import Searcher, oriented
from tomokit_likelihood.stacks.whole_frames import from_whole_frames, has_a_volume, summed

MOST_LAYERS = 8  # Each one costs an image, and more hardly sharpen the angles.
HURRIED = Finding("doubtful", "With so little effort, march may stop before it converges.", "Leave out --set effort.")


class March(Solver):
    """The marginal likelihood, maximised from coarse to fine over many starts."""

    name = "march"
    options_type = MarchOptions
    options: MarchOptions
    takes_start = honours_instrument = calibrates = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        state, progress = monitor.resumed(), Progress(monitor)
        if has_a_volume(problem) and (state is None or "summed" in state):
            # A stack's sum over its rows is quickest to search, and least upset by a cone or a wobble.
            solution, _ = self._coarse(summed(problem), start, state, progress, {"summed": torch.ones(())})
            if (estimate := from_whole_frames(problem, solution, self.options, progress, insist=False)) is not None:
                return self._warned(estimate, solution)
            state = None

        solution, effects = self._coarse(problem, start, state, progress, {})
        if has_a_volume(problem) and solution.held is None:
            estimate = from_whole_frames(problem, solution, self.options, progress, insist=True)
            if estimate is not None:
                return self._warned(estimate, solution)
        refined = refine(solution, self.options, progress.refining)
        for effect in effects:
            refined = effect.finish(refined)
        return self._warned(_estimate(refined, solution), solution)

    def kernels(self, problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
        return likelihood_kernels(problem)

    def _coarse(
        self, problem: Problem, start: Estimate | None, state: State | None, progress: Progress, label: State
    ) -> tuple[Solution, list[Effect]]:
        """The search, and then each effect that the data support."""
        searcher = Searcher(_first_layers(problem), self.options, progress.searching)
        progress.begin(searcher.problem)
        if state is not None:
            solution = Solution.restored(searcher.problem, searcher.angle_model, state)
        else:
            solution = searcher.first_solution(start)
            progress.monitor.checkpoint(lambda: solution.state() | label)
        effects = [kind(problem, self.options, searcher.search if start is None else None) for kind in EFFECTS]
        effects = [effect for effect in effects if effect.applies()]
        return oriented(explained(solution, effects, progress.calibrating)), effects

    def _warned(self, estimate: Estimate, solution: Solution) -> Estimate:
        hurried = (HURRIED,) if too_little_effort(solution, self.options) else ()
        return replace(estimate, findings=(*solution.findings, *hurried))


def _first_layers(problem: Problem) -> Problem:
    return replace(problem, layers=problem.layers[:, :MOST_LAYERS], raw=problem.raw and _first_layers(problem.raw))


def _estimate(refined: Refined, solution: Solution) -> Estimate:
    data, problem = refined.centred, refined.data.problem
    angles, model = data.scatter(refined.poses.angles[0]) % (2 * math.pi), problem.angle_model
    return Estimate(
        image=refined.candidates.image(problem.representation),
        angles=angles,
        pmf=fitted_pmf(model, rebin_pmf(refined.counts, 2 * (model.bins // 2))),
        shifts=None if data.centring is None else data.centring + 0 * angles,
        rivals=solution.rivals if len(solution.rivals) else None,
        instrument=problem.instrument,
    )

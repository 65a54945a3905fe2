"""The default solver."""

import math
from collections.abc import Callable
from dataclasses import replace

from tomokit import Estimate, Finding, Monitor, Problem, Solver
from tomokit.numerics import rebin_pmf
from tomokit_likelihood.effects import EFFECTS, explained
from tomokit_likelihood.kernels import likelihood_kernels
from tomokit_likelihood.model.distribution import fitted_pmf
from tomokit_likelihood.model.solution import Refined, Solution
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.progress import Progress
from tomokit_likelihood.refining.refinement import refine, too_little_effort
from tomokit_likelihood.searching.first_solution import Searcher, oriented

MOST_LAYERS = 8  # Each one costs an image, and more hardly sharpen the angles.
HURRIED = Finding("doubtful", "With so little effort, march may stop before it converges.", "Leave out --set effort.")


class March(Solver):
    """The marginal likelihood, maximised from coarse to fine over many starts."""

    name = "march"
    options_type = MarchOptions
    options: MarchOptions
    takes_start = honours_instrument = calibrates = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        stack, problem = problem, _first_layers(problem)
        progress = Progress(problem, monitor)
        searcher = Searcher(problem, self.options, progress.searching)
        if (state := monitor.resumed()) is not None:
            solution = Solution.restored(problem, searcher.angle_model, state)
        else:
            solution = searcher.first_solution(start)
            monitor.checkpoint(solution.state)

        effects = [kind(stack, self.options, searcher.search if start is None else None) for kind in EFFECTS]
        solution = oriented(explained(solution, effects, progress.calibrating))

        refined = refine(solution, self.options, progress.refining)
        for effect in effects:
            refined = effect.finish(refined) if effect.applies() else refined
        return _estimate(refined, solution, (HURRIED,) if too_little_effort(solution, self.options) else ())

    def kernels(self, problem: Problem) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
        return likelihood_kernels(problem)


def _first_layers(problem: Problem) -> Problem:
    return replace(problem, layers=problem.layers[:, :MOST_LAYERS], raw=problem.raw and _first_layers(problem.raw))


def _estimate(refined: Refined, solution: Solution, findings: tuple[Finding, ...]) -> Estimate:
    data, problem = refined.centred, refined.data.problem
    angles, model = data.scatter(refined.poses.angles[0]) % (2 * math.pi), problem.angle_model
    return Estimate(
        image=refined.candidates.image(problem.representation),
        angles=angles,
        pmf=fitted_pmf(model, rebin_pmf(refined.counts, 2 * (model.bins // 2))),
        shifts=None if data.centring is None else data.centring + 0 * angles,
        rivals=solution.rivals if len(solution.rivals) else None,
        instrument=problem.instrument,
        findings=(*solution.findings, *findings),
    )

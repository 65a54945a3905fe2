"""Playing one stage to its end: schedule, reports and checkpoints."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit import Monitor, Problem, Representation
from tomokit_gan.game import Game
from tomokit_gan.matching import Matcher
from tomokit_gan.options import GanOptions
from tomokit_gan.schedule import Schedule
from tomokit_gan.stages import Stage

REPORT_INTERVAL = 25
ROUND = 400  # Steps between measurements of the fit: longer than the memory of the moving average.
TRAINED_PROJECTIONS = 100_000  # A run draws no projection of a larger set more than a few times.
SCORED_PROJECTIONS = 20_000  # In noise, a folded image fits only a little worse than the right one.
WATCHED_PROJECTIONS = 4000


@dataclass(frozen=True)
class Candidates:
    """Images (S, N) and their PMFs over the full turn (S, any)."""

    coefficients: Tensor
    pmfs: Tensor

    def __len__(self) -> int:
        return len(self.pmfs)

    def __getitem__(self, rows: slice | Tensor) -> "Candidates":
        return Candidates(self.coefficients[rows], self.pmfs[rows])

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(torch.cat([self.coefficients, other.coefficients]), torch.cat([self.pmfs, other.pmfs]))

    def reflected(self, basis: Representation) -> "Candidates":
        """The mirror images, at negated angles. Parallel rays cannot tell these from the originals."""
        return Candidates(basis.analyze(basis.synthesize(self.coefficients).flip(1)), self.pmfs.flip(1).roll(1, 1))


class Trainer:
    """Plays the `stages` of one run."""

    def __init__(
        self, problem: Problem, options: GanOptions, stages: list[Stage], projections: Tensor, monitor: Monitor
    ) -> None:
        self.problem, self.options, self.stages, self.monitor = problem, options, stages, monitor
        self.projections = at_most(TRAINED_PROJECTIONS, projections)
        self._scored = at_most(SCORED_PROJECTIONS, projections)
        self._watched = at_most(WATCHED_PROJECTIONS, projections)
        self._saved = monitor.resumed() or {}
        self.first_stage = int(self._saved["stage"]) if self._saved else 0
        self.rivals = self._saved.get("rivals", projections.new_zeros(0, len(projections))).to(problem.device)
        """(any, L): the angles of the best starts that were dropped."""

    def play(self, index: int, entrants: Candidates, matcher: Matcher) -> Candidates:
        """Train `entrants` through stage `index`, or go on from where a checkpoint left it."""
        stage, options = self.stages[index], self.options
        game = Game(self.problem, options, stage, self.projections, entrants.coefficients, entrants.pmfs)
        schedule = Schedule(options.schedule if stage is self.stages[-1] else "linear", stage.steps)
        self._restore(game, schedule)
        while schedule.done(game.count) < 1:
            factor = schedule.factor(game.count)
            game.step(factor, options.critic_steps if factor == 1 else -(-options.critic_steps // 2))
            misfit = None
            if game.count % ROUND == 0:
                misfit = self.misfits(Candidates(game.coefficients(), game.average_pmf), matcher, self._watched).min()
                schedule.observe(float(misfit), matcher.noise)
            if game.count % REPORT_INTERVAL == 0 or schedule.done(game.count) >= 1:
                self._report(index, game, schedule, matcher, misfit)
        return Candidates(game.coefficients(), game.average_pmf)

    def misfits(self, candidates: Candidates, matcher: Matcher, projections: Tensor | None = None) -> Tensor:
        """(S,); infinite for a start that has diverged."""
        projections = self._scored if projections is None else projections
        pairs = zip(candidates.coefficients, candidates.pmfs, strict=True)
        return torch.stack([matcher.misfit(*pair, projections) for pair in pairs]).nan_to_num(nan=torch.inf)

    def _report(self, index: int, game: Game, schedule: Schedule, matcher: Matcher, misfit: Tensor | None) -> None:
        def image() -> Tensor:
            candidates = Candidates(game.coefficients(), game.average_pmf)
            if len(candidates) > 1:
                candidates = candidates[self.misfits(candidates, matcher, self._watched).argmin()[None]]
            return self.problem.representation.synthesize(candidates.coefficients[0])

        def state() -> dict[str, Tensor]:
            numbers = (game.count, schedule.halvings, schedule.least_misfit)
            return {name: tensor.clone() for name, tensor in game.tensors().items()} | {
                "stage": torch.tensor(index, device="cpu"),
                "schedule": torch.tensor(numbers, dtype=torch.float64, device="cpu"),
                "generator": self.problem.generator.get_state(),
                "rivals": self.rivals,
            }

        steps = [stage.steps for stage in self.stages]
        fraction = (sum(steps[:index]) + steps[index] * schedule.done(game.count)) / sum(steps)
        self.monitor.progress(fraction, game.stage.name, misfit, image)
        self.monitor.checkpoint(state)

    def _restore(self, game: Game, schedule: Schedule) -> None:
        saved, self._saved = self._saved, {}
        if saved:
            for name, tensor in game.tensors().items():
                tensor.copy_(saved[name])
            count, schedule.halvings, schedule.least_misfit = saved["schedule"].tolist()
            game.count = int(count)
            self.problem.generator.set_state(saved["generator"])


def at_most(count: int, projections: Tensor) -> Tensor:
    """An even sample of the projections."""
    return projections[:: -(-len(projections) // count)]

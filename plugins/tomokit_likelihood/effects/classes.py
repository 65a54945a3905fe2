"""Several objects: the projections are divided among one more at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import AngleModel, Finding, Problem
from tomokit_likelihood import schedule
from tomokit_likelihood.engine.holdout import prefer
from tomokit_likelihood.marching import coarse_model
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.images import from_angles
from tomokit_likelihood.models.marginal import JointClasses
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.posterior import LEAST_MISFIT, Grid, Posterior
from tomokit_likelihood.models.solution import Search, Solution
from tomokit_likelihood.models.spectrum import NOISE_SLACK
from tomokit_likelihood.refinement import Refined, has_wedge, weighted_model
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.starts import random_starts

MOST_CLASSES = 6
FEWEST_ROWS = 30  # Fewer make no image, and are left out as foreign.
TRIAL_ROWS, ROWS = 8000, 20_000
WORST_SHARES = (0.04, 0.2)  # A new class begins with so many of the rows that fit worst, or at random with half.
FRESH_STARTS, HEATS = 6, 5  # The winner of each heat goes on to a finer band.
PROMISING = 0.6  # A new class is worth a search if it leaves only this share of the misfit.
NEGLIGIBLE = 0.1  # Nats for each row. A second image gains about so much from noise that is not quite Gaussian.
ALIKE = 0.003  # And it takes up this share of the spread from stripes or drift, which make one object look like two.
CLOSE = 1.05  # Motions that are real leave no more than this, against the noise.
COVERING_ROWS = 300  # Fewer may leave a gap by chance.
SURE = 0.95
MOST_ROUNDS, SETTLED = 3, 0.05  # The searches end once so few rows change their class.

IN_PIECES = Finding(
    "doubtful",
    "Two images, each from a range of the directions, explain the projections better than one.",
    "Some angles may be mirrored or half a turn out. Run with another --seed or with --set effort=4, and compare.",
)


def each_object(
    solution: Solution, problem: Problem, search: Search, explained: Callable[[Solution], Solution]
) -> list[Solution]:
    """One solution for each class, on its own rows and the commonest first.

    After each new class the commonest one is `explained` anew, since a mixture passes for other effects.
    """
    solutions, given = [solution], problem.classes
    while len(solutions) < (given or MOST_CLASSES):
        if len(parts := _divided(solutions, given is not None, search)) == len(solutions):
            solutions = parts
            break
        first = explained(parts[0])
        known = replace(first.problem.instrument, unknown=frozenset())
        others = (replace(each, data=replace(each.data.through(known), axis=first.data.axis)) for each in parts[1:])
        solutions = [first, *(explained(replace(each, calibrations=())) for each in others)]
    if len(solutions) < (given or 1):
        reason = f"The projections give only {len(solutions)} of the {given} classes that were asked for."
        finding = Finding("doubtful", reason, f"A class needs {FEWEST_ROWS} projections. Leave out --classes.")
        solutions[0] = replace(solutions[0], findings=(*solutions[0].findings, finding))
    return solutions


def reassigned(objects: list[Refined]) -> list[Refined]:
    """With each row in the class that most probably gave it. The images were fitted to classes drawn at random."""
    rows = torch.cat([each.data.order for each in objects])
    owners = torch.cat([torch.full_like(each.data.order, label) for label, each in enumerate(objects)])
    variance = weighted_model(objects[0]).whitening.variance  # Every class is judged in the same units of noise.
    scores, results = [], []
    for each in objects:
        data, model = replace(each.data, order=rows), weighted_model(each, variance)
        posterior = Posterior.of(data, Grid(data, model, each.candidates, data.problem.angle_model))
        scores.append(math.log(len(each.data)) - posterior.costs)
        results.append(replace(each, data=posterior.moved(), angles=posterior.angles))
    labels = torch.stack(scores).argmax(0)
    for label, (old, new) in enumerate(zip(objects, results, strict=True)):
        angles = new.angles.masked_scatter(owners == label, old.angles)
        results[label] = replace(
            new, data=replace(new.data, order=rows[labels == label]), angles=angles[labels == label]
        )
    return results


def drawn(scores: Tensor, generator: torch.Generator) -> Tensor:
    """(K, rows) → (rows,): a class for each row, drawn from its posterior.

    The rows that a class gets in this way are distributed as its own are. The most probable ones would not be.
    """
    chances = torch.rand(scores.shape[1], generator=generator, device=scores.device)
    return (scores.softmax(0).cumsum(0)[:-1] < chances).sum(0)


@dataclass(frozen=True)
class Division:
    """K objects and their shares (K,) of the rows, with the instrument and the motions of one `solution`."""

    solution: Solution
    candidates: Candidates
    shares: Tensor

    def posteriors(self, rows: Observations, stage: Stage) -> list[Posterior]:
        solution, variance = self.solution, self.solution.data.annealed(stage.temperature)
        alone = (replace(solution, candidates=self.candidates[[k]]) for k in range(len(self.shares)))
        return [each.posterior_of(rows, variance, stage.cycles) for each in alone]

    def scores(self, rows: Observations, stage: Stage) -> Tensor:
        """(K, rows): the logarithm of each row's joint probability with each class."""
        return self.shares.log()[:, None] - torch.stack([each.costs for each in self.posteriors(rows, stage)])

    def excess(self, rows: Observations) -> float:
        """The variance that the rows' likeliest classes leave, beyond any doubt about the noise."""
        variances = torch.stack([each.variances for each in self.posteriors(rows, schedule.CALIBRATION)])
        return max(0.0, float(variances.amin(0).mean()) - NOISE_SLACK * rows.problem.sigma**2)

    def without(self, label: int) -> "Division":
        others = [k for k in range(len(self.shares)) if k != label]
        return Division(self.solution, self.candidates[others], self.shares[others] / self.shares[others].sum())

    def has_a_gap(self) -> bool:
        """Whether a class lacks a range of directions."""
        weights = self.likelihood(self.solution.data.first(ROWS), schedule.CLASSES).expect(self.candidates).weights
        return any(has_wedge(each) for each in weights if each.sum() > COVERING_ROWS)

    def likelihood(self, rows: Observations, stage: Stage, angle_model: AngleModel | None = None) -> JointClasses:
        model = coarse_model(self.solution.data, stage)
        likelihood = JointClasses(rows, model, angle_model or self.solution.angle_model)
        likelihood.shares = self.shares[None]
        return likelihood


def _best(
    divisions: list[Division], rows: Observations, stage: Stage, angle_model: AngleModel | None = None
) -> Division:
    """The best of these, which have equally many classes, after a fit to `rows`."""
    likelihood, members = divisions[0].likelihood(rows, stage, angle_model), len(divisions[0].shares)
    candidates = Candidates.joined([each.candidates for each in divisions])
    shares = torch.stack([each.shares for each in divisions])
    for _ in range(2):
        candidates, shares, costs = likelihood.refit(candidates, shares, stage.evaluations // 2)
    best = int(costs.argmin())
    return Division(divisions[0].solution, candidates[best * members : (best + 1) * members], shares[best])


def _divided(solutions: list[Solution], insist: bool, search: Search) -> list[Solution]:
    """With one more class. Unless told to `insist`, only where the data call for it."""
    first = solutions[0]
    if (
        len(solutions) == 1
        and first.data.motions
        and first.posterior.typical > CLOSE * first.data.annealed(LEAST_MISFIT)
    ):
        # A mixture passes for motions, and undoing those hides it.
        steady = first.refitted(replace(first.data, motions={}))
        if first.problem.shifts != "each" and len(parts := _divided([steady], False, search)) > 1:
            return parts
    division = _pooled(solutions)
    data = division.solution.data
    misfits = (each.posterior.variances.quantile(0.99) > LEAST_MISFIT * each.data.spread / 10 for each in solutions)
    if len(data) < 2 * FEWEST_ROWS * len(solutions) or not (insist or any(misfits)):
        return solutions
    training, held_out = data.first(TRIAL_ROWS).halves()

    def is_preferred(trial: Division, stage: Stage, *simpler: Division, least: float = NEGLIGIBLE) -> bool:
        ours, theirs = (
            -each.scores(held_out, stage).logsumexp(0) for each in (trial, _best([*simpler], training, stage))
        )
        return prefer(ours + least, theirs)

    trial = _with_one_more(division, training)
    if not (insist or is_preferred(trial, schedule.CLASS_TRIAL, division, least=NEGLIGIBLE / 3)):
        return solutions
    trial = _best_of_many(trial, training)
    if not (insist or trial.excess(training) <= PROMISING * division.excess(training)):
        return solutions
    trial, parts = _searched(trial, search)
    if parts and not insist:
        # Two classes may be one object, which the first search had missed.
        simpler = division, *(trial.without(k) for k in range(len(parts)))
        least = max(NEGLIGIBLE, ALIKE * data.spread / (2 * data.annealed(schedule.CLASSES.temperature)))
        preferred = is_preferred(_best([trial], training, schedule.CLASSES), schedule.CLASSES, *simpler, least=least)
        if preferred and trial.has_a_gap() and not _pooled([first]).has_a_gap():
            return [replace(first, findings=(*first.findings, IN_PIECES)), *solutions[1:]]
        # If even the best of them leaves much, then the classes only share out a fault that the model lacks.
        parts *= preferred and any(each.is_explained for each in parts)
    return sorted(parts, key=lambda each: -len(each.data)) or solutions


def _pooled(solutions: list[Solution]) -> Division:
    """With the rows of all, and with no symmetry, which need not be every object's."""
    first, parts = solutions[0], [each.data for each in solutions]
    data, sizes = first.data, first.rivals.new_tensor([len(part) for part in parts])
    if data.symmetry > 1 or parts[1:]:
        for part in parts[1:]:
            data = replace(data, order=part.order).at({k: v for k, v in part.own().items() if k in data.motions})
        order, problem = torch.cat([part.order for part in parts]), replace(first.problem, symmetry=None)
        order = order[torch.randperm(len(order), generator=problem.generator, device=problem.device)]
        first = replace(first, data=replace(data, problem=problem, order=order))
    return Division(first, Candidates.joined([each.candidates[:1] for each in solutions]), sizes / sizes.sum())


def _with_one_more(division: Division, rows: Observations) -> Division:
    """The best of a few quick fits, each with another start for the new class."""
    posteriors = division.posteriors(rows, schedule.CLASS_TRIAL)
    scores, model = (
        division.shares.log()[:, None] - torch.stack([each.costs for each in posteriors]),
        posteriors[0].grid.model,
    )
    angles = torch.stack([each.angles for each in posteriors]).gather(0, scores.argmax(0)[None])[0]
    ranks = scores.logsumexp(0).argsort().argsort() / len(rows)
    worst = from_angles(rows, model, torch.stack([angles.where(ranks < share, math.nan) for share in WORST_SHARES]))
    fresh = Candidates.joined([worst, random_starts(rows, model, 1)])
    trials = [
        replace(
            division,
            candidates=Candidates.joined([division.candidates, fresh[[k]]]),
            shares=torch.cat([(1 - share) * division.shares, division.shares.new_tensor([share])]),
        )
        for k, share in enumerate([*WORST_SHARES, 0.5])
    ]
    return _best(trials, rows, schedule.CLASS_TRIAL)


def _best_of_many(division: Division, rows: Observations) -> Division:
    """It may be that each class has a range of every object's views. Starts that are all new and round avoid that."""
    members, problem = len(division.shares), rows.problem
    hot, uniform = schedule.SEARCH[0], problem.registry.get(AngleModel, "uniform")(device=problem.device)
    model, even = coarse_model(division.solution.data, hot), torch.full_like(division.shares, 1 / members)

    def heat() -> Division:
        starts = [
            replace(division, candidates=random_starts(rows, model, members), shares=even) for _ in range(FRESH_STARTS)
        ]
        return _best(starts, rows, hot, uniform)

    return _best([division, *(heat() for _ in range(HEATS))], rows, schedule.CLASSES)


def _searched(division: Division, search: Search) -> tuple[Division, list[Solution]]:
    """Each object is searched for among its own rows, and the rows are divided anew, until they stay.

    A search gets only the rows that are surely its own, since a few others can lead it astray.
    """
    solution, data, stage = division.solution, division.solution.data, schedule.CLASSES

    def held_out_scores(division: Division) -> Tensor:
        """A small class learns by heart whichever rows it has, so each half is judged by a fit to the other."""
        pairs = zip(data.halves(), reversed(data.halves()), strict=True)
        return torch.cat(
            [_best([division], other.first(ROWS), stage).scores(own, stage) for own, other in pairs], dim=1
        )

    scores = held_out_scores(division)
    for _ in range(MOST_ROUNDS):
        before, chances = scores.argmax(0), scores.softmax(0)
        sure = chances > chances.amax(0).median().clamp_max(SURE)
        if (fewest := int(sure.sum(1).min())) < FEWEST_ROWS:
            return division, []
        found = [search(replace(data, order=data.order[rows])) for rows in sure]
        division = Division(solution, Candidates.joined([each.candidates[:1] for each in found]), chances.mean(1))
        scores = held_out_scores(division)
        if (scores.argmax(0) != before).sum() < SETTLED * fewest:
            break
    labels = drawn(scores, data.problem.generator)
    if labels.bincount(minlength=len(found)).min() < FEWEST_ROWS:
        return division, []
    parts = (replace(data, order=data.order[labels == label]) for label in range(len(found)))
    return division, [
        replace(each, data=part, calibrations=solution.calibrations) for each, part in zip(found, parts, strict=True)
    ]

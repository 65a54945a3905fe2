"""Dividing the projections among several objects, one more at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import AngleModel, Finding
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.classes import JointClasses, drawn
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import LEAST_MISFIT, Residuals
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.refining.wedge import has_wedge
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.searching.first_solution import refitted
from tomokit_likelihood.searching.starts import from_angles, random_starts

FEWEST_ROWS = 30  # Fewer make no image, and are left out as foreign.
TRIAL_ROWS, ROWS = 8000, 20_000
WORST_SHARES = (0.04, 0.2)  # A new class begins with so many of the rows that fit worst, or at random with half.
FRESH_STARTS, HEATS = 6, 5  # The winner of each heat goes on to a finer band.
SIGNIFICANT = 4.0  # Standard errors of the held-out rows' mean gain.
PROMISING = 0.6  # A new class is worth a search if it leaves only this share of the misfit.
SHIFTING_STEPS = 2
COVERING_ROWS = 300  # Fewer may leave a gap by chance.
SURE = 0.95
MOST_ROUNDS, SETTLED = 3, 0.05  # The searches end once so few rows change their class.
# A class has to explain its rows to within the noise, and this share of the data's spread.
NOISE_SLACK, MOST_MISFIT = 1.25, 0.01

IN_PIECES = Finding(
    "doubtful",
    "Two images, each from a range of the directions, explain the projections better than one.",
    "Some angles may be mirrored or half a turn out. Run with another --seed or with --set effort=4, and compare.",
)


@dataclass(frozen=True)
class Division:
    """K objects, and their shares (K,) of the rows."""

    candidates: Candidates
    shares: Tensor

    def scores(self, solution: Solution, data: Observations, stage: Stage) -> Tensor:
        """(K, rows): the logarithm of each row's joint probability with each class."""
        return _likelihood(solution, data, stage).scores(self.candidates, self.shares[None])[0]

    def without(self, label: int) -> "Division":
        others = [k for k in range(len(self.shares)) if k != label]
        return Division(self.candidates[others], self.shares[others] / self.shares[others].sum())

    def fitted(self, solution: Solution, data: Observations, stage: Stage) -> "Division":
        return _best(_likelihood(solution, data, stage), self.candidates, self.shares[None], stage)


def divided(solutions: list[Solution], insist: bool, search: Callable[[Observations], Solution]) -> list[Solution]:
    """From one solution for each class, on its own rows, to one more: the commonest first.

    Unless told to `insist`, it gives them back undivided where the data do not call for another class.
    """
    solution, division = _pooled([_without_shifts(each) for each in solutions])
    if len(solution.data) < 2 * FEWEST_ROWS * len(solutions) or not (insist or any(map(_has_misfits, solutions))):
        return solutions
    training, held_out = solution.data.first(TRIAL_ROWS).halves()

    def is_preferred(trial: Division, stage: Stage, *rivals: Division) -> bool:
        starts = [each.candidates.rebinned(trial.candidates.pmf.shape[1]) for each in rivals]
        shares = torch.stack([each.shares for each in rivals])
        rival = _best(_likelihood(solution, training, stage), Candidates.joined(starts), shares, stage)
        ours, theirs = (each.scores(solution, held_out, stage).logsumexp(0) for each in (trial, rival))
        return bool((ours - theirs).mean() * math.sqrt(len(held_out)) > SIGNIFICANT * (ours - theirs).std())

    trial = _with_one_more(solution, training, division)
    if not (insist or is_preferred(trial, schedule.CLASS_TRIAL, division)):
        return solutions
    if all(each.data.centring is None for each in solutions):  # The slight shifts may have been the mixture's doing.
        solution, division = _pooled(solutions)
        training, held_out = solution.data.first(TRIAL_ROWS).halves()
    trial = _best_of_many(solution, training, trial)
    if not (insist or _excess(solution, training, trial) <= PROMISING * _excess(solution, training, division)):
        return solutions
    in_pieces = [replace(solutions[0], findings=(*solutions[0].findings, IN_PIECES)), *solutions[1:]]
    # Searches of shifted rows are slow, so there the classes have to look like whole objects from the start.
    if not insist and solution.data.centring is not None and _shares_out_the_turn(solution, trial):
        return in_pieces
    trial, parts = _searched(solution, trial, search)
    if parts and not insist:
        # Two classes may be one object, which the first search had missed.
        rivals = division, *(trial.without(k) for k in range(len(parts)))
        preferred = is_preferred(trial.fitted(solution, training, schedule.CLASSES), schedule.CLASSES, *rivals)
        if preferred and _shares_out_the_turn(solution, trial):
            return in_pieces
        # If even the best of them leaves much, then the classes only share out a fault that the model lacks.
        parts *= preferred and any(map(is_explained, parts))
    return sorted(parts, key=lambda each: -len(each.data)) or solutions


def _without_shifts(solution: Solution) -> Solution:
    """Shifts that are left to the refinement would here pass for another object."""
    for _ in range(SHIFTING_STEPS * solution.shifting):
        residuals = solution.all_residuals()
        solution = refitted(solution, solution.data.moved(residuals.slips), residuals.poses.angles[:, :ROWS])
    return solution


def _pooled(solutions: list[Solution]) -> tuple[Solution, Division]:
    """The first one with the rows of all, and with no symmetry, which need not be the others'."""
    first, parts = solutions[0], [each.data for each in solutions]
    sizes = first.rivals.new_tensor([len(part) for part in parts])
    bins = first.candidates.pmf.shape[1]
    division = Division(
        Candidates.joined([each.candidates[:1].rebinned(bins) for each in solutions]), sizes / sizes.sum()
    )
    problem = replace(first.problem, symmetry=None)
    if len(parts) == 1:
        return (
            first if first.data.symmetry == 1 else replace(first, data=replace(first.data, problem=problem))
        ), division
    order, centring = torch.cat([part.order for part in parts]), None
    if moved := [part.scatter(part.centring[part.order]).nan_to_num() for part in parts if part.centring is not None]:
        centring = torch.stack(moved).sum(0)
    order = order[torch.randperm(len(order), generator=problem.generator, device=problem.device)]
    return replace(first, data=Observations(problem, order, centring)), division


def _with_one_more(solution: Solution, data: Observations, division: Division) -> Division:
    """The best of a few quick fits, each with another start for the new class."""
    likelihood = _likelihood(solution, data, schedule.CLASS_TRIAL)
    model, old = likelihood.model, division.candidates
    scores = likelihood.scores(old, division.shares[None])[0]
    angles = likelihood.poses(old).angles.gather(0, scores.argmax(0)[None])[0]
    ranks = scores.logsumexp(0).argsort().argsort() / len(data)
    worst = from_angles(data, model, torch.stack([angles.where(ranks < share, math.nan) for share in WORST_SHARES]))
    fresh = Candidates.joined([worst, random_starts(data, model, 1)])

    bins, new = model.turn.bins // 2, scores.new_tensor([*WORST_SHARES, 0.5])[:, None]
    candidates = Candidates.joined([each.rebinned(bins) for k in range(len(fresh)) for each in (old, fresh[[k]])])
    return _best(likelihood, candidates, torch.cat([(1 - new) * division.shares, new], dim=1), schedule.CLASS_TRIAL)


def _best_of_many(solution: Solution, data: Observations, division: Division) -> Division:
    """It may be that each class has a range of every object's views. Starts that are all new and round avoid that."""
    members, uniform = (
        len(division.shares),
        data.problem.registry.get(AngleModel, "uniform")(device=data.problem.device),
    )
    hot = _likelihood(replace(solution, angle_model=uniform), data, schedule.SEARCH[0])
    even = division.shares.new_full((FRESH_STARTS, members), 1 / members)
    fresh = [_best(hot, random_starts(data, hot.model, even.numel()), even, schedule.SEARCH[0]) for _ in range(HEATS)]
    cold, finalists = _likelihood(solution, data, schedule.CLASSES), [division, *fresh]
    joined = Candidates.joined([each.candidates.rebinned(cold.model.turn.bins // 2) for each in finalists])
    return _best(cold, joined, torch.stack([each.shares for each in finalists]), schedule.CLASSES)


def _best(likelihood: JointClasses, candidates: Candidates, shares: Tensor, stage: Stage) -> Division:
    """The best of the answers with these `shares` (S, K), after a fit."""
    for _ in range(2):
        candidates, shares, costs = likelihood.refit(candidates, shares, stage.evaluations // 2)
    best, members = int(costs.argmin()), shares.shape[1]
    return Division(candidates[best * members : (best + 1) * members], shares[best])


def _searched(
    solution: Solution, division: Division, search: Callable[[Observations], Solution]
) -> tuple[Division, list[Solution]]:
    """Each object is searched for among its own rows, and the rows are divided anew, until they stay.

    A search gets only the rows that are surely its own, since a few others can lead it astray.
    """
    data, stage = solution.data, schedule.CLASSES

    def held_out_scores(division: Division) -> Tensor:
        """A small class learns by heart whichever rows it has, so each half is judged by a fit to the other."""
        pairs = zip(data.halves(), reversed(data.halves()), strict=True)
        return torch.cat(
            [division.fitted(solution, other.first(ROWS), stage).scores(solution, own, stage) for own, other in pairs],
            dim=1,
        )

    scores = held_out_scores(division)
    for _ in range(MOST_ROUNDS):
        before, chances = scores.argmax(0), scores.softmax(0)
        sure = chances > chances.amax(0).median().clamp_max(SURE)
        if (fewest := int(sure.sum(1).min())) < FEWEST_ROWS:
            return division, []
        found = [search(replace(data, order=data.order[rows])) for rows in sure]
        fresh = Candidates.joined([each.candidates[:1].rebinned(division.candidates.pmf.shape[1]) for each in found])
        division = Division(fresh, chances.mean(1))
        scores = held_out_scores(division)
        if (scores.argmax(0) != before).sum() < SETTLED * fewest:
            break
    labels = drawn(scores, data.problem.generator)
    if labels.bincount(minlength=len(found)).min() < FEWEST_ROWS:
        return division, []
    return division, [replace(each, data=replace(data, order=data.order[labels == k])) for k, each in enumerate(found)]


def _likelihood(solution: Solution, data: Observations, stage: Stage) -> JointClasses:
    return JointClasses(data, solution.fair_model(stage), solution.angle_model)


def _has_misfits(solution: Solution) -> bool:
    """Clean data whose every row fits leave nothing for another object to explain."""
    return bool(solution.residuals.variances.quantile(0.99) > LEAST_MISFIT * solution.data.spread / 10)


def _shares_out_the_turn(solution: Solution, division: Division) -> bool:
    """Whether a class lacks directions that one image of all the rows has, as a part of one object would."""
    likelihood = _likelihood(solution, solution.data.first(ROWS), schedule.CLASSES)

    def has_gap(candidates: Candidates, shares: Tensor) -> bool:
        likelihood.shares = shares[None]
        return any(has_wedge(each) for each in likelihood.expect(candidates).weights if each.sum() > COVERING_ROWS)

    return has_gap(division.candidates, division.shares) and not has_gap(
        solution.candidates[:1], division.shares.new_ones(1)
    )


def _excess(solution: Solution, data: Observations, division: Division) -> float:
    """The variance that the rows' likeliest classes leave, beyond any doubt about the noise."""
    variances = [
        Residuals.of(data, division.candidates[[k]], solution.angle_model).variances
        for k in range(len(division.shares))
    ]
    return max(0.0, float(torch.stack(variances).amin(0).mean()) - NOISE_SLACK * data.problem.sigma**2)


def is_explained(solution: Solution) -> bool:
    residuals = solution.residuals
    excess = (residuals.typical - NOISE_SLACK * solution.problem.sigma**2) * residuals.freedom
    return excess < MOST_MISFIT * solution.data.spread

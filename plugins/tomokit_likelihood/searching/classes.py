"""Dividing the projections among several objects, one more at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates
from tomokit_likelihood.model.classes import JointClasses, drawn
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import LEAST_MISFIT
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.searching.starts import from_angles, random_starts

MOST_CLASSES = 6
FEWEST_ROWS = 30  # Fewer make no image, and are left out as foreign.
TRIAL_ROWS, ROWS = 8000, 20_000
WORST_SHARES = (0.04, 0.2)  # A new class begins with so many of the rows that fit worst, or at random with half.
SIGNIFICANT = 4.0  # Standard errors of the held-out rows' mean gain.
MOST_ROUNDS, SETTLED = 4, 0.02  # The searches end once so few rows change their class.
# A class has to explain its rows to within the noise, and this share of the data's spread.
NOISE_SLACK, MOST_MISFIT = 1.25, 0.01


@dataclass(frozen=True)
class Division:
    """K objects, and their shares (K,) of the rows."""

    candidates: Candidates
    shares: Tensor

    def scores(self, solution: Solution, data: Observations, stage: Stage) -> Tensor:
        """(K, rows): the logarithm of each row's joint probability with each class."""
        return _likelihood(solution, data, stage).scores(self.candidates, self.shares[None])[0]

    def fitted(self, solution: Solution, data: Observations, stage: Stage) -> Self:
        likelihood, candidates, shares = _likelihood(solution, data, stage), self.candidates, self.shares[None]
        for _ in range(2):
            candidates, shares, _ = likelihood.refit(candidates, shares, stage.evaluations // 2)
        return type(self)(candidates, shares[0])


def divided(solution: Solution, count: int | None, search: Callable[[Observations], Solution]) -> list[Solution]:
    """One solution for each object, on its own rows, the commonest first. A `count` of None is found."""
    solutions, division = [solution], Division(solution.candidates[:1], solution.rivals.new_ones(1))
    training, held_out = _halves(solution.data.first(TRIAL_ROWS))
    while len(solutions) < (count or MOST_CLASSES) and len(solution.data) >= 2 * FEWEST_ROWS * len(solutions):
        if count is None and not any(_has_misfits(each) for each in solutions):
            break
        trial = _with_one_more(solution, training, division)
        if count is None and not _is_preferred(solution, held_out, trial, division, training, schedule.CLASS_TRIAL):
            break
        trial, parts = _searched(solution, trial, search)
        if len(parts) <= len(solutions):
            break
        if count is None:
            refitted = trial.fitted(solution, training, schedule.CLASSES)
            preferred = _is_preferred(solution, held_out, refitted, division, training, schedule.CLASSES)
            # If the best of them leaves much, then the classes only share out a fault that the model lacks.
            if not (preferred and any(map(_is_explained, parts))):
                break
        solutions, division = parts, trial
    return sorted(solutions, key=lambda each: -len(each.data))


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
    shares = torch.cat([(1 - new) * division.shares, new], dim=1)
    for _ in range(2):
        candidates, shares, costs = likelihood.refit(candidates, shares, schedule.CLASS_TRIAL.evaluations // 2)
    best, members = int(costs.argmin()), shares.shape[1]
    return Division(candidates[best * members : (best + 1) * members], shares[best])


def _is_preferred(
    solution: Solution, held_out: Observations, trial: Division, old: Division, training: Observations, stage: Stage
) -> bool:
    """Whether `trial` predicts the held-out rows better than `old` does, once that is fitted to the same rows."""
    ours, theirs = (each.scores(solution, held_out, stage) for each in (trial, old.fitted(solution, training, stage)))
    gains = ours.logsumexp(0) - theirs.logsumexp(0)
    return bool(gains.mean() * math.sqrt(len(gains)) > SIGNIFICANT * gains.std())


def _searched(
    solution: Solution, division: Division, search: Callable[[Observations], Solution]
) -> tuple[Division, list[Solution]]:
    """Each object is searched for among its own rows, and the rows are divided anew, until they stay."""
    data, stage, before, found = solution.data, schedule.CLASSES, None, []
    for _ in range(MOST_ROUNDS):
        division = division.fitted(solution, data.first(ROWS), stage)
        scores = division.scores(solution, data, stage)
        labels, likeliest = drawn(scores, data.problem.generator), scores.argmax(0)
        sizes = labels.bincount(minlength=len(scores))
        if sizes.min() < FEWEST_ROWS:
            return division, []
        groups = [replace(data, order=data.order[labels == label]) for label in range(len(scores))]
        if before is not None and (likeliest != before).sum() < SETTLED * sizes.min():
            break
        before, found = likeliest, [search(group) for group in groups]
        bins = division.candidates.pmf.shape[1]
        fresh = Candidates.joined([each.candidates[:1].rebinned(bins) for each in found])
        division = replace(division, candidates=fresh)
    return division, [
        replace(each, data=group, candidates=division.candidates[[label]], shifting=solution.shifting)
        for label, (each, group) in enumerate(zip(found, groups, strict=True))
    ]


def _likelihood(solution: Solution, data: Observations, stage: Stage) -> JointClasses:
    whole = solution.data
    model = ForwardModel(whole, stage.cycles, schedule.grid_bins(stage.cycles), whole.annealed(stage.temperature))
    return JointClasses(data, model, solution.angle_model)


def _halves(data: Observations) -> list[Observations]:
    return data.parts((len(data) + 1) // 2)


def _has_misfits(solution: Solution) -> bool:
    """Clean data whose every row fits leave nothing for another object to explain."""
    return bool(solution.residuals.variances.quantile(0.99) > LEAST_MISFIT * solution.data.spread / 10)


def _is_explained(solution: Solution) -> bool:
    residuals = solution.residuals
    excess = (residuals.typical - NOISE_SLACK * solution.problem.sigma**2) * residuals.freedom
    return excess < MOST_MISFIT * solution.data.spread

"""The search for a first solution: many starts, marched from coarse to fine on the marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import AngleModel, Estimate, Problem
from tomokit.numerics import align_angles, histogram, wrap
from tomokit_likelihood import schedule
from tomokit_likelihood.engine.search import basin_hopping, race
from tomokit_likelihood.models.binning import binned, transferred
from tomokit_likelihood.models.candidates import Candidates, Report, half_turn_sides, learns
from tomokit_likelihood.models.edge_prior import ImagePrior, is_positive
from tomokit_likelihood.models.marginal import Marginal
from tomokit_likelihood.models.observations import SURVEYED, Departures, Observations
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.templates import Templates
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.schedule import Stage
from tomokit_likelihood.starts import given_start, graph_starts, hops, random_starts, steady_starts

EVIDENCE = 50_000  # Rows × spread / σ² that a search needs to tell the optima apart.
LEAST_ROWS = 600
CLEAR_ROWS = 1500  # In noise that calls for fewer rows, a graph keeps apart the sides that random starts all fold.
FAINT_ROWS = 4000  # Noise that calls for more rows than this hides the differences between coarse images.
COARSE_ROWS, MOST_ROWS = 2000, 40_000
AGREEMENT = math.radians(6)  # Two starts agree if nine in ten of their angles, modulo π, are this close.
TIE = 8.0  # Nats: too small a lead to choose by.
ONE_SIDED = 2.0  # The mean view's odd part, against what chance gives it, beyond which half a turn is worth trying.
SETTLING_STEPS = 20


@dataclass(frozen=True)
class Round:
    """One likelihood on the way from coarse to fine."""

    marginal: Marginal
    rows: Observations
    steps: int
    prior: ImagePrior | None = None

    def fit(self, candidates: Candidates) -> tuple[Candidates, Tensor]:
        return self.marginal.fit(candidates, self.steps, self.prior)

    def hops(self, leader: Candidates, count: int) -> Candidates:
        return hops(self.rows, self.marginal.model, self.marginal.angles(leader)[0], count)


class Search:
    def __init__(self, problem: Problem, options: MarchOptions, report: Report) -> None:
        self.options, self.effort, self.report = options, options.effort, report
        # A given, uneven PMF fixes the rotation, which a random start is unlikely to match. So that comes last.
        given, get = problem.angle_model, problem.registry.get
        pinned = not learns(given) and bool(_given_log_pmf(given, 240).std() > 1e-4)
        self.angle_model = get(AngleModel, "learned")(device=problem.device) if pinned else given
        # While hot, a free PMF would pile up wherever the start happens to fit.
        self.families = get(AngleModel, "uniform")(device=problem.device), self.angle_model, self.angle_model

    def __call__(self, data: Observations) -> Solution:
        needed = rows_needed(data)
        if needed <= min(len(data), FAINT_ROWS):
            found, angles = self._in_clear_data(data)
        else:
            # With many rows that search is too dear to run in full, but it brings the starts from graphs and time.
            few = len(data) <= COARSE_ROWS
            coarse = self._in_clear_data(data) if few else self._finalists(data.first(COARSE_ROWS), self.effort / 3)
            found, angles = self._in_faint_data(data.first(min(2 * needed, MOST_ROWS)), coarse[0][:2])
        return Solution(data, found[:1], self.angle_model, data.scatter(angles[1:]))

    def started(self, data: Observations, start: Estimate) -> Solution:
        """The local optimum that `start` leads to."""
        if start.image is not None:  # It may lie anywhere but on the centroids.
            data = replace(data, axis=0.0, motions={})
        if start.shifts is not None and (shifts := start.shifts.nan_to_num()).any():
            axis = float(shifts.mean())
            moving = {"across": Departures(shifts - axis, float(shifts.std()))} if shifts.std() > 1e-3 else {}
            data = replace(data, axis=axis, motions=moving)
        model = coarse_model(data, schedule.SEARCH[-1])
        given = settled = given_start(data, model, start)
        if data.problem.rough_angles is None:  # The marginal likelihood knows nothing of those.
            marginal = Marginal(data.first(SURVEYED // 4), model, self.angle_model)
            settled, _ = marginal.fit(given, math.ceil(SETTLING_STEPS * min(1, self.effort)))
        no_rivals = given.spectra.new_empty(0, len(data.problem.layers))
        return Solution(data, Candidates.joined([settled, given]), self.angle_model, no_rivals)

    def _in_clear_data(self, data: Observations) -> tuple[Candidates, Tensor]:
        """The best starts, and their angles. Hops are first annealed like new starts, unless those all agree.

        The last hops are not, for optima that only fine detail or the two halves of the turn tell apart.
        """
        pool, agreeing, rounds = self._finalists(data, self.effort)
        self.report(0.5, pool)
        if not (agreeing and all(agreeing)):

            def annealed_hops(leader: Candidates) -> Candidates:
                starts = rounds[0].hops(leader, math.ceil(schedule.HOPS * self.effort))
                return _raced(rounds, starts, schedule.HOP_SURVIVORS, self.effort)[0]

            settling = replace(rounds[-1], steps=rounds[-1].steps // 4)
            pool, _ = basin_hopping(pool, annealed_hops, settling.fit, schedule.HOPPING_ROUNDS, 2 - any(agreeing))
            self.report(0.8, pool)

        def fine_hops(leader: Candidates) -> Candidates:
            count, survivors = (math.ceil(each * self.effort) for each in schedule.FINE_HOPS)
            last = replace(rounds[-1], steps=schedule.SEARCH[-1].steps(self.effort / 1.5))
            candidates, costs = last.fit(last.hops(leader, count))
            return candidates[costs.argsort()[:survivors]]

        rows, stage = data.first(2 * len(rounds[-1].rows)), schedule.FINAL_ROUND
        final = Round(Marginal(rows, coarse_model(data, stage), self.angle_model), rows, stage.steps(self.effort))
        pool, _ = basin_hopping(pool, fine_hops, final.fit, 1 + schedule.HOPPING_ROUNDS)
        self.report(1.0, pool)
        return pool, final.marginal.angles(pool)

    def _finalists(self, data: Observations, effort: float) -> tuple[Candidates, list[bool], list[Round]]:
        """The best of the independent starts, whether each of the others agrees with the first, and the rounds.

        In more noise a graph does no better than random starts that all agree, so there it is made only if they do not.
        """
        count = max(LEAST_ROWS, rows_needed(data))
        # The first round has most starts, and the clearest losers.
        samples = data.first(max(LEAST_ROWS, count // 2)), data.first(count), data.first(count)
        rounds = [
            Round(Marginal(rows, coarse_model(data, stage), family, sided=False), rows, stage.steps(effort))
            for rows, stage, family in zip(samples, schedule.SEARCH, self.families, strict=True)
        ]

        def agreeing(pool: Candidates, costs: Tensor) -> list[bool]:
            best, *others = rounds[-1].marginal.angles(pool)
            return [_agree(best, other, float(lead)) for other, lead in zip(others, costs[1:] - costs[0], strict=True)]

        starts = random_starts(data, rounds[0].marginal.model, math.ceil(schedule.STARTS * effort))
        rows, model, clear = rounds[1].rows, rounds[1].marginal.model, count <= CLEAR_ROWS
        late = [*steady_starts(rows, model), *(graph_starts(rows, model) if clear else [])]
        pool, costs = _raced(rounds, starts, schedule.SURVIVORS, effort, late)
        if not (clear or all(agreeing(pool, costs) or [False])):
            for graphs in graph_starts(rows, model):
                graphs, more = _raced(rounds[1:], graphs, schedule.SURVIVORS[1:], effort)
                costs, best = torch.cat([costs, more]).topk(len(pool), largest=False)
                pool = Candidates.joined([pool, graphs])[best]
        return pool, agreeing(pool, costs), rounds

    def _in_faint_data(self, full: Observations, coarse: Candidates) -> tuple[Candidates, Tensor]:
        """For data so noisy or so few that marching from coarse to fine leads every start to one folded answer.

        What tells the optima apart there is fine detail, a prior that knows edges, and which half of the turn was
        seen. So all three are used from the first round.
        """
        stage, effort = schedule.FINAL_ROUND, self.effort
        data = binned(full, stage.cycles)
        bins, variance = schedule.grid_bins(stage.cycles, 1.1), data.annealed(stage.temperature)
        model, coarse = Templates(data, stage.cycles, bins, variance, data.offsets(1)), transferred(coarse, full, data)
        positive = is_positive(
            model.band.render(model.band.coordinates(coarse.spectra[:1])), model.pixel_noise(len(data))
        )
        rounds = []
        for share, edges, family in zip(schedule.FAINT_SHARES, schedule.FAINT_EDGES, self.families, strict=True):
            rows, weights = data.first(max(2 * LEAST_ROWS, round(share * len(data)))), [[0, edges, positive]]
            prior = ImagePrior(model, model.pixel_noise(len(rows)), coarse.spectra.new_tensor(weights))
            marginal = Marginal(rows, model, family, sided=family is self.angle_model)
            has_edges = self.options.edges and model.whitening.layers == 1
            rounds.append(Round(marginal, rows, schedule.SEARCH[0].steps(effort), prior if has_edges else None))

        starts = random_starts(data, model, math.ceil(schedule.STARTS * effort))
        odd = data.modes[..., 1 : model.band.modes : 2]
        if learns(self.angle_model) and len(odd) * odd.mean(0).square().sum() > ONE_SIDED * odd.var(0).sum():
            starts.sides[len(starts) // 3 :] = half_turn_sides(starts.sides.device)
        pool, _ = _raced(rounds, starts, schedule.FAINT_SURVIVORS, effort, [coarse])
        self.report(0.7, transferred(pool[:1], data, full))

        def raced_hops(leader: Candidates) -> Candidates:
            starts = rounds[-1].hops(leader, math.ceil(schedule.FAINT_HOPS * effort))
            starts = replace(starts, sides=leader.sides.expand(len(starts), -1))
            return _raced(rounds, starts, schedule.FAINT_HOP_SURVIVORS, effort)[0][:1]

        pool, _ = basin_hopping(pool, raced_hops, rounds[-1].fit, schedule.FAINT_HOPPING_ROUNDS)
        return transferred(pool, data, full), rounds[-1].marginal.angles(pool)


def rows_needed(data: Observations) -> int:
    return round(EVIDENCE * data.problem.sigma**2 / data.spread)


def coarse_model(data: Observations, stage: Stage) -> Templates:
    bins, variance = schedule.grid_bins(stage.cycles), data.annealed(stage.temperature)
    return Templates(data, stage.cycles, bins, variance, data.offsets(1))


def oriented(solution: Solution) -> Solution:
    """Rotated and reflected to where the problem's own PMF best explains the angles, if it was searched without."""
    problem, bins = solution.problem, 360
    if solution.angle_model is problem.angle_model:
        return solution
    angles = solution.posterior.angles
    given = torch.fft.rfft(_given_log_pmf(problem.angle_model, bins).clamp_min(-math.log(100 * bins)))
    seen = torch.fft.rfft(torch.stack([histogram(angles, bins), histogram(-angles, bins)]))
    reflected, turn = divmod(int(torch.fft.irfft(given * seen.conj(), bins).argmax()), bins)
    data = solution.data.through(replace(problem.instrument, clockwise=problem.instrument.clockwise != reflected))
    turned = solution.refitted(data, (1 - 2 * reflected) * angles + turn * (math.tau / bins))
    return replace(turned, angle_model=problem.angle_model)


def _raced(
    rounds: Sequence[Round],
    starts: Candidates,
    survivors: Sequence[int],
    effort: float,
    late: Sequence[Candidates] = (),
) -> tuple[Candidates, Tensor]:
    """The `late` starts join in the second round, since the first one's annealing would lose their order."""

    def fit(index: int, entrants: Candidates) -> tuple[Candidates, Tensor]:
        return rounds[index].fit(Candidates.joined([entrants, *late]) if index == 1 else entrants)

    return race(starts, fit, [math.ceil(count * max(1, effort)) for count in survivors])


def _agree(angles: Tensor, other: Tensor, lead: float) -> bool:
    """In noise many angles hang in the balance, so less is asked of a start whose log-likelihood is as good."""
    sign, offset = align_angles(2 * other, 2 * angles)
    share, tolerance = (0.6, 2 * AGREEMENT) if lead < TIE else (0.9, AGREEMENT)
    return bool(wrap(2 * (sign * other - angles) + offset).abs().quantile(share) < 2 * tolerance)


def _given_log_pmf(model: AngleModel, bins: int) -> Tensor:
    return model.over(bins).log_pmf(model.initial())

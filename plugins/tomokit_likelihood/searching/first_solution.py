"""A coarse solution: from a search or from a given start, and turned to suit a given PMF."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit import AngleModel, Estimate, Problem
from tomokit.numerics import histogram, rebin_pmf
from tomokit_likelihood import schedule
from tomokit_likelihood.model.candidates import Candidates, Report
from tomokit_likelihood.model.centring import centred
from tomokit_likelihood.model.distribution import learns
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.observations import SURVEYED, Observations
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.searching.faint import FaintSearch
from tomokit_likelihood.searching.search import Found, Search, coarse_model, rows_needed
from tomokit_likelihood.searching.starts import from_angles

FAINT_ROWS = 4000  # Noise that calls for more rows than this hides the differences between coarse images.
COARSE_ROWS, MOST_ROWS = 2000, 40_000
SETTLING_STEPS = 20


class Searcher:
    def __init__(self, problem: Problem, options: MarchOptions, report: Report) -> None:
        self.problem, self.options, self.report = problem, options, report
        # A given, uneven PMF fixes the rotation, which a random start is unlikely to match. So that comes last.
        given = problem.angle_model
        pinned = not learns(given) and bool(_given_log_pmf(given, 240).std() > 1e-4)
        self.angle_model = problem.registry.get(AngleModel, "learned")(device=problem.device) if pinned else given

    def first_solution(self, start: Estimate | None) -> Solution:
        data = Observations.of(self.problem)
        if start is not None:
            return started(data, start, self.angle_model, self.options.effort)
        return self.search(centred(data) if self.problem.shifts == "each" else data)

    def search(self, data: Observations) -> Solution:
        found = self._found(data)
        return Solution(data, found.candidates[:1], self.angle_model, data.scatter(found.angles[1:]))

    def _found(self, data: Observations) -> Found:
        needed, model, effort, report = rows_needed(data), self.angle_model, self.options.effort, self.report
        if needed <= min(len(data), FAINT_ROWS):
            return Search(data, model, effort).run(report)
        if len(data) <= COARSE_ROWS:
            coarse = Search(data, model, effort).run(lambda done, best: report(done / 2, best)).candidates
        else:  # Too dear to run in full, but it brings the starts from graphs and from time.
            coarse, _ = Search(data.first(COARSE_ROWS), model, effort / 3).finalists()
        search = FaintSearch(data.first(min(2 * needed, MOST_ROWS)), model, effort, self.options.edges)
        return search.run(coarse[:2], lambda done, best: report((1 + done) / 2, best))


def started(data: Observations, start: Estimate, angle_model: AngleModel, effort: float) -> Solution:
    """The local optimum that `start` leads to."""
    problem, model = data.problem, coarse_model(data, schedule.SEARCH[-1])
    if start.shifts is not None:
        data = replace(data, centring=start.shifts.nan_to_num())
    if start.angles is not None and (start.image is None or model.whitening.layers > 1):
        given = from_angles(data.first(SURVEYED), model, start.angles[None, data.order[:SURVEYED]])
    else:
        assert start.image is not None
        spectra = torch.zeros_like(data.prior)[None]
        spectra[0, 0] = problem.representation.to_spectral(problem.representation.analyze(start.image))
        given = Candidates.of(spectra)
    pmf = start.pmf if start.angles is None else histogram(start.angles, model.turn.bins) + 0.1
    pmf = given.pmf[0] if pmf is None else pmf / pmf.sum()
    given = replace(given, pmf=rebin_pmf(pmf, model.turn.bins // 2, fold=True)[None])
    marginal = Marginal(data.first(SURVEYED // 4), model, angle_model)
    settled, _ = marginal.fit(given, math.ceil(SETTLING_STEPS * min(1, effort)))
    no_rivals = given.spectra.new_empty(0, len(problem.layers))
    return Solution(data, Candidates.joined([settled, given]), angle_model, no_rivals)


def refitted(solution: Solution, data: Observations, angles: Tensor) -> Solution:
    """For other `data`, with the image that the first rows give at these `angles` (1, rows)."""
    model = coarse_model(data, schedule.FINAL_ROUND)
    spectra = from_angles(data.first(angles.shape[1]), model, angles).spectra
    return replace(solution, data=data, candidates=replace(solution.candidates[:1], spectra=spectra))


def carried_to(solution: Solution, data: Observations) -> Solution:
    """On the same rows, taken in another way. The image is kept if it still lies on the same grid and centre."""
    old = solution.data
    if old.centring is data.centring and old.problem.instrument.sampling == data.problem.instrument.sampling:
        return replace(solution, data=data)
    return refitted(solution, data, solution.residuals.poses.angles)


def oriented(solution: Solution) -> Solution:
    """Rotated and reflected to where the problem's own PMF best explains the angles, if it was searched without."""
    problem, bins = solution.problem, 360
    if solution.angle_model is problem.angle_model:
        return solution
    angles = solution.residuals.poses.angles
    given = torch.fft.rfft(_given_log_pmf(problem.angle_model, bins).clamp_min(-math.log(100 * bins)))
    seen = torch.fft.rfft(torch.stack([histogram(angles, bins), histogram(-angles, bins)]))
    reflected, turn = divmod(int(torch.fft.irfft(given * seen.conj(), bins).argmax()), bins)
    angles = (1 - 2 * reflected) * angles + turn * (2 * math.pi / bins)
    data = solution.data.through(replace(problem.instrument, clockwise=problem.instrument.clockwise != reflected))
    held = None if solution.held is None else (1 - 2 * reflected) * solution.held + turn * (2 * math.pi / bins)
    return replace(refitted(solution, data, angles), angle_model=problem.angle_model, held=held)


def _given_log_pmf(model: AngleModel, bins: int) -> Tensor:
    return model.over(bins).log_pmf(model.initial())

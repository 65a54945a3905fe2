"""A coarse answer to refine: from a search or from a given start, centred, cleaned and turned to suit the PMF."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit import AngleModel, Estimate, Problem, State
from tomokit.numerics import histogram, rebin_pmf
from tomokit_likelihood import schedule
from tomokit_likelihood.model.centring import NEGLIGIBLE, about_the_axis, centred
from tomokit_likelihood.model.distribution import learns
from tomokit_likelihood.model.marginal import Marginal
from tomokit_likelihood.model.misfit import Misfit
from tomokit_likelihood.model.models import Models, Report
from tomokit_likelihood.model.observations import SURVEYED, Observations
from tomokit_likelihood.options import MarchOptions
from tomokit_likelihood.searching.faint import FaintSearch
from tomokit_likelihood.searching.search import Found, Search, coarse_band, rows_needed
from tomokit_likelihood.searching.starts import from_angles

FAINT_ROWS = 4000  # Noise that calls for more rows than this hides the differences between coarse images.
COARSE_ROWS, MOST_ROWS = 2000, 40_000
MISLEADING_SHARE = 0.005  # So many stray rows may have led the search astray.
LOCATABLE = 0.03  # Of the width. Where a shift is less certain than this, centring would only line up the noise.
SETTLING_STEPS = 20


@dataclass(frozen=True)
class Basin:
    data: Observations

    models: Models
    """The answer and, after a given start, that start as it was."""

    rivals: Tensor
    """(S, L): other starts' angles. There are none after a given start."""

    def state(self) -> State:
        centring = {} if self.data.centring is None else {"centring": self.data.centring}
        return {"order": self.data.order, "rivals": self.rivals, **vars(self.models), **centring}

    @classmethod
    def restored(cls, problem: Problem, state: State) -> Self:
        state = {name: value.to(problem.device) for name, value in state.items()}
        data = Observations(problem, state["order"], state.get("centring"))
        return cls(data, Models(state["spectra"], state["pmf"], state["sides"]), state["rivals"])


def find_basin(problem: Problem, start: Estimate | None, options: MarchOptions, report: Report) -> Basin:
    data = Observations.of(problem)
    # A given, uneven PMF fixes the rotation, which a random start is unlikely to match. So that comes last.
    pinned = not learns(problem.angle_model) and bool(_given_log_pmf(problem.angle_model, 240).std() > 1e-4)
    model = problem.registry.get(AngleModel, "learned")(device=problem.device) if pinned else problem.angle_model
    basin = _searched(data, model, options, report) if start is None else started(data, start, model, options.effort)
    return _turned(basin, model) if pinned else basin


def _searched(data: Observations, model: AngleModel, options: MarchOptions, report: Report) -> Basin:
    def attempt(data: Observations) -> tuple[Basin, Misfit]:
        found = _search(data, model, options, report)
        best = found.models[:1]
        return Basin(data, best, data.scatter(found.angles[1:])), Misfit.of(data.first(SURVEYED), best, model)

    problem, noise = data.problem, data.problem.sigma**2
    basin, misfit = attempt(centred(data) if problem.shifts == "each" else data)
    locatable = misfit.slip_error < LOCATABLE * data.width
    if problem.shifts == "auto" and locatable and misfit.typical > 1.03 * noise + 1e-4 * data.spread:
        moved = centred(data)
        if _jitters(replace(misfit, data=moved.first(SURVEYED))):
            other, other_misfit = attempt(moved)
            # Centring fits away one mode's worth of noise even where nothing has moved.
            if other_misfit.typical + 1.5 * noise / misfit.freedom < 0.98 * misfit.typical and _jitters(other_misfit):
                basin, misfit = other, other_misfit
    if len(misfit.inliers()) < (1 - MISLEADING_SHARE) * len(misfit.data):
        cleaned, _ = attempt(Misfit.of(basin.data, basin.models, model).inliers())
        basin = replace(cleaned, data=basin.data)
    if basin.data.centring is None:
        return basin
    angles = Misfit.of(basin.data, basin.models, model).poses.angles
    data = about_the_axis(basin.data, angles[0])
    return replace(basin, data=data, models=_refitted(basin.models, data, angles))


def _search(data: Observations, model: AngleModel, options: MarchOptions, report: Report) -> Found:
    needed, effort = rows_needed(data), options.effort
    if needed <= min(len(data), FAINT_ROWS):
        return Search(data, model, effort).run(report)
    if len(data) <= COARSE_ROWS:
        coarse = Search(data, model, effort).run(lambda done, models: report(done / 2, models)).models
    else:  # Too dear to run in full, but it brings the starts from graphs and from time.
        coarse, _ = Search(data.first(COARSE_ROWS), model, effort / 3).finalists()
    search = FaintSearch(data.first(min(2 * needed, MOST_ROWS)), model, effort, options.edges)
    return search.run(coarse[:2], lambda done, models: report((1 + done) / 2, models))


def _jitters(misfit: Misfit) -> bool:
    """Whether the centring does more than move the image."""
    centring = about_the_axis(misfit.data, misfit.poses.angles[0]).centring
    return centring is not None and bool(centring[misfit.data.order].abs().median() > 2 * NEGLIGIBLE)


def started(data: Observations, start: Estimate, model: AngleModel, effort: float) -> Basin:
    """The basin that `start` lies in."""
    problem, band = data.problem, coarse_band(data, schedule.SEARCH[-1])
    if start.shifts is not None:
        data = replace(data, centring=start.shifts.nan_to_num())
    if start.angles is not None and (start.image is None or len(band.prior) > 1):
        models = from_angles(data.first(SURVEYED), band, start.angles[None, data.order[:SURVEYED]])
    else:
        assert start.image is not None
        spectra = torch.zeros_like(data.prior)[None]
        spectra[0, 0] = problem.representation.to_spectral(problem.representation.analyze(start.image))
        models = Models.of(spectra)
    pmf = start.pmf if start.angles is None else histogram(start.angles, band.bins) + 0.1
    pmf = models.pmf[0] if pmf is None else pmf / pmf.sum()
    given = replace(models, pmf=rebin_pmf(pmf, band.bins // 2, fold=True)[None])
    marginal = Marginal(data.first(SURVEYED // 4), band, model)
    settled, _ = marginal.fit(given, math.ceil(SETTLING_STEPS * min(1, effort)))
    return Basin(data, Models.joined([settled, given]), given.spectra.new_empty(0, len(problem.layers)))


def _turned(basin: Basin, model: AngleModel) -> Basin:
    """Rotated and reflected to where the given PMF best explains the angles."""
    data, bins = basin.data.first(SURVEYED), 360
    angles = Misfit.of(data, basin.models[:1], model).poses.angles
    given = torch.fft.rfft(_given_log_pmf(data.problem.angle_model, bins).clamp_min(-math.log(100 * bins)))
    seen = torch.fft.rfft(torch.stack([histogram(angles, bins), histogram(-angles, bins)]))
    reflected, turn = divmod(int(torch.fft.irfft(given * seen.conj(), bins).argmax()), bins)
    angles = (1 - 2 * reflected) * angles + turn * (2 * math.pi / bins)
    return replace(basin, models=_refitted(basin.models, data, angles))


def _refitted(models: Models, data: Observations, angles: Tensor) -> Models:
    band = coarse_band(data, schedule.FINAL_ROUND)
    return replace(models[:1], spectra=from_angles(data.first(SURVEYED), band, angles[:, :SURVEYED]).spectra)


def _given_log_pmf(model: AngleModel, bins: int) -> Tensor:
    return model.over(bins).log_pmf(model.initial())

"""Noise that is not white. Each model is fitted to half of the residuals, and tested on the other half."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit import Instrument, NoiseModel, Problem
from tomokit_likelihood import schedule
from tomokit_likelihood.engine.holdout import prefer
from tomokit_likelihood.models.final_priors import FEW_VIEWS
from tomokit_likelihood.models.images import from_angles
from tomokit_likelihood.models.solution import Solution
from tomokit_likelihood.models.templates import Templates

MODELS = ("coloured", "poisson")  # The simpler first.
ROWS = 3000
NEGLIGIBLE = 0.01  # Nats for each value. A model that predicts no better than this would not change the image.
SAME_LEVEL = 0.03  # Two values of σ within this share of each other count as one level.
NOISELESS = 1e-6  # σ² against the data's spread. With less, the residuals are the model's faults alone.


def with_likeliest_noise(solution: Solution) -> Solution:
    problem, old = solution.problem, solution.problem.instrument
    if old.unknown.isdisjoint({"noise", "noise_parameters"}) or problem.sigma**2 < NOISELESS * solution.data.spread:
        return solution
    # An image learns few views by heart, and what it leaves of them is no sample of the noise.
    if len(solution.data) < FEW_VIEWS * solution.data.seen:
        return solution
    templates, noise = _scatter(solution)

    def is_preferred(richer: Instrument, simpler: Instrument) -> bool:
        ours, theirs = (each.noise_costs(noise[1::2], templates[1::2]) for each in (richer, simpler))
        return bool(ours.isfinite().all()) and (
            not theirs.isfinite().all() or prefer(ours + NEGLIGIBLE * solution.data.seen, theirs)
        )

    # A fit that had no image rests on the finest detail. If these residuals refute it, they are a misfit.
    if (
        "noise" in old.unknown
        and old.sigma is None
        and not old.noise_costs(noise[1::2], templates[1::2]).isfinite().all()
    ):
        return solution
    best, *others = (old.with_noise(model, (templates + noise)[::2], templates[::2]) for model in _models(problem))
    for other in others:
        best = other if is_preferred(other, best) else best
    if best.noise is None and old.noise is None and old.noise_gain == 1:
        return solution
    instrument = old.with_noise(best.noise, templates + noise, templates)
    same = type(best.noise) is type(old.noise) and math.isclose(
        instrument.sigma or 0, old.sigma or 0, rel_tol=SAME_LEVEL
    )
    if same and not is_preferred(best, old):
        return solution
    return replace(solution, data=solution.data.through(instrument)).fitted()


def _models(problem: Problem) -> list[NoiseModel | None]:
    instrument = problem.instrument
    if "noise" not in instrument.unknown:
        return [instrument.noise]
    names = MODELS[:1] if instrument.sampling.mixed else MODELS
    return [None, *(problem.registry.get(NoiseModel, name)(instrument.detector) for name in names)]


def _scatter(solution: Solution) -> tuple[Tensor, Tensor]:
    """Templates (rows, width), and the noise about them.

    Neighbours in angle share what the image gets wrong, so the difference of their residuals is noise.
    """
    whole, data, angles = solution.data, solution.data.first(ROWS), solution.posterior.angles[:ROWS]
    model = Templates(whole, math.inf, schedule.grid_bins(whole.diameter / 2, 3), whole.annealed(1e-5))
    coefficients = model.band.representation.from_spectral(from_angles(data, model, angles[None]).spectra[0, 0])
    templates = data.problem.project(angles)(coefficients)
    pairs = angles.argsort()[: len(data) // 2 * 2].view(-1, 2).T
    first, second = (data.layers()[:, 0] - templates)[pairs]
    return templates[pairs].mean(0), (first - second) / math.sqrt(2)

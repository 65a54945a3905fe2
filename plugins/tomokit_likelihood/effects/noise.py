"""Noise that is not white."""

import math
from dataclasses import replace

from torch import Tensor

from tomokit import Instrument, NoiseModel
from tomokit_likelihood import schedule
from tomokit_likelihood.effects.effect import Effect, settled
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.solution import Solution
from tomokit_likelihood.searching.starts import from_angles

MODELS = ("coloured", "poisson")  # The simpler first.
ROWS = 3000
LEAST_GAIN = 0.01  # Nats for each value. A model that predicts no better than this would not change the image.
NOISELESS = 1e-6  # σ² against the data's spread. With less, the residuals are the model's faults alone.
MISLEADING = 1.5  # If the coarse modes were this much noisier than supposed, the search was too cold.


class Noise(Effect):
    """Each noise model is fitted to half of the residuals, and judged by its likelihood for the other half."""

    repeats = True

    def applies(self) -> bool:
        return not self.problem.instrument.unknown.isdisjoint({"noise", "noise_parameters"})

    def examine(self, solution: Solution) -> Solution:
        problem, old = solution.problem, solution.problem.instrument
        if problem.sigma**2 < NOISELESS * solution.data.spread:
            return solution
        templates, noise = _scatter(solution)

        def surprise(instrument: Instrument) -> float:
            return instrument.surprise(noise[1::2], templates[1::2])

        best, least = old, surprise(old)
        if math.isinf(least) and old.sigma is None:  # It rests on the finest detail, and these residuals on a misfit.
            return solution
        for model in self._models(old):
            fitted = old.with_noise(model, (templates + noise)[::2], templates[::2])
            # The model in use gives way to a simpler one that is as good, and so does a fit that had no image.
            unfitted = type(model) is type(old.noise) and old.sigma is None
            margin = -LEAST_GAIN if old.noise is not None and (model is None or unfitted) else LEAST_GAIN
            if surprise(fitted) < least - margin:
                best, least = fitted, surprise(fitted)
        if best is old:
            return solution
        instrument = old.with_noise(best.noise, templates + noise, templates)
        revised = settled(replace(solution, data=solution.data.through(instrument)))
        misled = solution.residuals.typical > MISLEADING * solution.data.annealed(1e-3)
        explains = revised.residuals.typical < MISLEADING * revised.problem.sigma**2
        return self.searched_again(revised) if misled and explains else revised

    def _models(self, instrument: Instrument) -> list[NoiseModel | None]:
        if "noise" not in instrument.unknown:
            return [instrument.noise]
        names = MODELS[:1] if instrument.sampling.mixed else MODELS
        return [None, *(self.problem.registry.get(NoiseModel, name)(instrument.detector) for name in names)]


def _scatter(solution: Solution) -> tuple[Tensor, Tensor]:
    """Templates (rows, width), and the noise about them.

    Neighbours in angle share what the image gets wrong, so the difference of their residuals is noise.
    """
    data, angles = solution.data.first(ROWS), solution.residuals.poses.angles[:, :ROWS]
    model = ForwardModel(
        solution.data, math.inf, schedule.grid_bins(solution.data.diameter / 2, 3), solution.data.annealed(1e-5)
    )
    coefficients = model.band.representation.from_spectral(from_angles(data, model, angles).spectra[0, 0])
    templates = data.problem.project(angles[0])(coefficients)
    pairs = angles[0].argsort()[: len(data) // 2 * 2].view(-1, 2).T
    first, second = (data.layers()[:, 0] - templates)[pairs]
    return templates[pairs].mean(0), (first - second) / math.sqrt(2)

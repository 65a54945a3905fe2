"""The classical baseline: expectation-maximisation at full resolution, from random images."""

import math
from functools import partial
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Estimate, Monitor, Options, Problem, Solver
from tomokit.numerics import rebin_pmf
from tomokit_likelihood.engine.mixture import Expectation, Mixture
from tomokit_likelihood.models.images import from_angles, solve
from tomokit_likelihood.models.observations import Departures, Observations
from tomokit_likelihood.models.templates import Templates

Initialisation = Literal["blobs", "uniform", "both"]

BLOBS = 12
MATCHING_VARIANCE = 1e-5  # Of the data's spread. For σ = 0: only the nearest template has any weight.


class EmOptions(Options):
    starts: int = Field(10, ge=1, le=1000)
    """Random starts. The one with the highest likelihood is kept."""

    start: Initialisation = "both"
    """Random images of Gaussian blobs, of uniform noise, or half of each."""

    iterations: int = Field(50, ge=1)
    """Pairs of an E-step and an M-step."""

    inflation: float = Field(math.sqrt(2), ge=1)
    """σ is this many times too large at first, which helps to leave poor optima, and falls to σ halfway through."""

    solver_steps: int = Field(6, ge=1)
    """Conjugate-gradient steps in each M-step."""


class ExpectationMaximisation(Solver):
    """The marginal likelihood by EM, with a Gaussian prior read from the data's spectrum."""

    name = "em"
    options_type = EmOptions
    options: EmOptions
    takes_start = True
    honours_instrument = True

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        options, data = self.options, Observations(problem, torch.arange(len(problem.layers), device=problem.device))
        if start is not None and start.shifts is not None:
            data = data.moving({"across": Departures(start.shifts.nan_to_num(), 0.0)})
        family = problem.angle_model.over(2 * max(1, problem.angle_model.bins // 2))
        variance = data.annealed(MATCHING_VARIANCE)
        model = Templates(data, math.inf, family.bins, variance)
        if (state := monitor.resumed()) is not None:
            spectra, parameters = state["spectra"].to(problem.device), state["parameters"].to(problem.device)
        else:
            spectra = self._first_spectra(data, model, start)
            pmf = None if start is None or start.pmf is None else rebin_pmf(start.pmf, family.bins)
            parameters = family.initial(pmf).expand(len(spectra), -1)

        mixture, inflation = model.mixture(data), 1.0
        for iteration in range(0 if state is None else int(state["iteration"]), options.iterations):
            if (wanted := self._inflation(iteration)) != inflation:
                model, inflation = Templates(data, math.inf, family.bins, variance * wanted**2), wanted
                mixture = model.mixture(data)
            log_pmf = family.log_pmf(parameters)
            costs, (_, sums, counts, weights) = _expect(mixture, model, spectra, log_pmf)
            monitor.progress(
                iteration / options.iterations,
                "EM",
                costs.min() / len(data),
                partial(_best_image, model, spectra, costs),
            )
            spectra = solve(model, sums, counts, spectra, options.solver_steps)
            # A smoothed update is kept only where it raises the likelihood, so the objective never gets worse.
            proposal = family.update(parameters, weights)
            better = (weights * (family.log_pmf(proposal) - log_pmf)).sum(1, keepdim=True) > 0
            parameters = torch.where(better, proposal, parameters)
            saved = {"spectra": spectra, "parameters": parameters, "iteration": torch.tensor(iteration + 1)}
            monitor.checkpoint(saved.copy)

        model = Templates(data, math.inf, family.bins, variance)
        mixture, log_pmf = model.mixture(data), family.log_pmf(parameters)
        costs, _ = _expect(mixture, model, spectra, log_pmf)
        ranking = costs.argsort()
        posteriors = mixture.posteriors(model(spectra[ranking]), log_pmf[ranking])
        angles = family.angles[torch.cat([posterior.argmax(2) for posterior in posteriors], dim=1)]
        return Estimate(
            image=_best_image(model, spectra, costs),
            angles=angles[0],
            pmf=log_pmf[ranking[0]].exp(),
            shifts=data.shifts,
            rivals=angles[1:] if len(angles) > 1 else None,
        )

    def _inflation(self, iteration: int) -> float:
        return self.options.inflation ** max(0.0, 1 - 2 * iteration / self.options.iterations)

    def _first_spectra(self, data: Observations, model: Templates, start: Estimate | None) -> Tensor:
        if start is not None and start.angles is not None and (start.image is None or model.whitening.layers > 1):
            return from_angles(data, model, start.angles[None]).spectra
        if start is not None and start.image is not None:
            images = start.image[None]
        else:
            images = _random_images(data, self.options.start, self.options.starts)
        spectra = images.new_zeros(len(images), *model.prior.centre.shape)
        spectra[:, 0] = model.band.representation.to_spectral(model.band.representation.analyze(images))
        return spectra


def _expect(mixture: Mixture, model: Templates, spectra: Tensor, log_pmf: Tensor) -> tuple[Tensor, Expectation]:
    """The negative log-posterior (S,), and the statistics."""
    expectation = mixture.expect(model(spectra), log_pmf)
    return expectation.costs.sum(1, dtype=torch.float64) + model.prior(spectra), expectation


def _best_image(model: Templates, spectra: Tensor, costs: Tensor) -> Tensor:
    representation = model.band.representation
    return representation.synthesize(representation.constrain(representation.from_spectral(spectra[costs.argmin(), 0])))


def _random_images(data: Observations, kind: Initialisation, count: int) -> Tensor:
    """(count, size, size), each within the object's disk and of its mass."""
    generator, device = data.problem.generator, data.problem.device
    axis = (torch.arange(data.width, device=device) - (data.width - 1) / 2) / (data.diameter / 2)
    centres, widths, heights = torch.rand((3, 2, count, BLOBS, 1), generator=generator, device=device)
    down, across = heights * torch.exp(-(((axis - 1.2 * (centres - 0.5)) / (0.1 + 0.3 * widths)) ** 2))
    noise = torch.rand((count, data.width, data.width), generator=generator, device=device)
    blob_count = {"blobs": count, "uniform": 0, "both": (count + 1) // 2}[kind]
    images = torch.cat([(down.mT @ across)[:blob_count], noise[blob_count:]]) * (axis**2 + axis[:, None] ** 2 <= 1)
    return images * (data.mean[0].sum() / images.sum((1, 2), keepdim=True))

"""The noise model `poisson`."""

import math

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Options
from tomokit_instruments.gaussian import Coloured, fitted_spectrum

LEVELS = 12  # Groups of line integrals, in each of which the variance is measured.
NATURAL = (0.7, 1.4)  # A growth within this range is that of natural logarithms, which is 1.
LEAST_GROWTH = 0.05  # Over the whole range of the line integrals. With less, the transform would lose its digits.
MOST_EXPONENT = 30.0
FLAT = 0.02  # Nats for each value. A spectrum that gains less is taken as flat.


class PoissonOptions(Options):
    photons: float | None = Field(None, gt=0)
    """The mean count of one pixel in the open beam. By default it is fitted to how the noise grows in the shadow."""


class Poisson(Coloured):
    """Photon noise, which grows where the object is dense: from counts, or from their logarithms.

    A line integral t stands for N·exp(−b·t) counts, where b is 1 unless someone rescaled the logarithms. Anscombe's
    transform 2·√(counts + 3/8) gives them unit variance, and a mean of 2·√(mean count + 1/8). The parameters are
    log N and b, and then those of `coloured`, since a detector may blur what it counts.
    """

    name = "poisson"
    options_type = PoissonOptions
    options: PoissonOptions

    def fit(self, measured: Tensor, templates: Tensor, positions: Tensor) -> Tensor:
        if self.options.photons is None:
            log_photons, growth = _counts_from_variance(measured - templates, templates)
            log_photons -= math.log(positions[1] - positions[0])
        else:
            log_photons, growth = math.log(self.options.photons), 1.0
        counting = measured.new_tensor([log_photons, growth])
        residuals = self.stabilise(measured, positions, counting) - self.expected(templates, positions, counting)
        colour = fitted_spectrum(residuals, positions)
        if colour[1:].exp().mean().log() - colour[1:].mean() < 2 * FLAT:
            colour[1:] = 0
        return torch.cat([counting, colour])

    def stabilise(self, measured: Tensor, positions: Tensor, parameters: Tensor) -> Tensor:
        return _root(measured, parameters, 3 / 8)

    def expected(self, templates: Tensor, positions: Tensor, parameters: Tensor) -> Tensor:
        return _root(templates, parameters, 1 / 8)

    def spectrum(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        return super().spectrum(frequencies, parameters[2:])

    def describe(self, parameters: Tensor) -> str:
        photons = float(f"{math.exp(parameters[0]):.3g}")
        colour = f", {super().describe(parameters[2:])}" if parameters[3:].any() else ""
        return f"photon noise, as from {photons:,.0f} photons a pixel in the open beam{colour}"


def _root(values: Tensor, parameters: Tensor, offset: float) -> Tensor:
    """−2·√(counts + offset), in units that leave small line integrals as they are."""
    transmitted = (-parameters[1] * values).clamp(-MOST_EXPONENT, MOST_EXPONENT).exp()
    return (1 - (transmitted + offset * (-parameters[0]).exp()).sqrt()) * (2 / parameters[1])


def _counts_from_variance(residuals: Tensor, templates: Tensor) -> tuple[float, float]:
    """log N and b, from variance = exp(b·t)/(b²·N). Medians resist wild pixels and the edges that templates miss."""
    levels, order = templates.flatten().sort()
    groups = len(levels) // LEVELS * LEVELS
    levels = levels[:groups].view(LEVELS, -1).median(1).values
    deviations = 1.4826 * residuals.flatten()[order[:groups]].view(LEVELS, -1).abs().median(1).values
    logs, centred = 2 * deviations.clamp_min(1e-6 * levels.abs().max() + 1e-30).log(), levels - levels.mean()
    growth = float(centred @ logs / centred.square().sum().clamp_min(1e-30))
    growth = max(growth, LEAST_GROWTH / float(templates.abs().max() + 1e-30))
    growth = 1.0 if NATURAL[0] < growth < NATURAL[1] else growth
    return float((growth * levels - logs).median()) - 2 * math.log(growth), growth

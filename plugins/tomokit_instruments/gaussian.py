"""The noise models `white` and `coloured`."""

import math

import torch
from torch import Tensor

from tomokit import NoiseModel
from tomokit.numerics import cosine_basis

KNOTS = 12
LEAST_POWER = 1e-3  # Of the mean. Where there is next to no noise, other errors take its place.


class White(NoiseModel):
    """Gaussian noise that is the same in every pixel, and independent from one to the next."""

    name = "white"


class Coloured(NoiseModel):
    """Gaussian noise that neighbouring pixels share, as behind a scintillator or after a filter.

    The parameters are the highest frequency that was seen, and the logarithm of the power at even steps up to it.
    """

    name = "coloured"

    def fit(self, measured: Tensor, templates: Tensor, positions: Tensor) -> Tensor:
        return fitted_spectrum(measured - templates, positions)

    def spectrum(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        return (_hats(frequencies / parameters[0]) @ parameters[1:]).exp()

    def describe(self, parameters: Tensor) -> str:
        ratio = math.exp(parameters[1:4].mean() - parameters[-3:].mean())
        return f"coloured, with {ratio:.2g} times as much power at low frequencies as at high ones"


def fitted_spectrum(residuals: Tensor, positions: Tensor) -> Tensor:
    """(1 + KNOTS,): the parameters of `Coloured` for `residuals` (L, n)."""
    width, device = residuals.shape[1], residuals.device
    energies = residuals.square().sum(1)
    usual = residuals[energies <= 3 * energies.median()]
    power = ((usual - usual.mean(0)) @ cosine_basis(width, device)).square().mean(0)
    power = (power / power.mean().clamp_min(1e-30)).clamp_min(LEAST_POWER)
    hats, bends = _hats(torch.arange(width, device=device) / width), torch.eye(KNOTS, device=device).diff(n=2, dim=0)
    logs = torch.linalg.solve(hats.T @ hats + 0.1 * bends.T @ bends, hats.T @ power.log())
    return torch.cat([0.5 / positions.diff()[:1], logs])


def _hats(shares: Tensor) -> Tensor:
    """(any, KNOTS): linear interpolation between the knots, at these `shares` of their range."""
    places = shares.clamp(0, 1)[:, None] * (KNOTS - 1)
    return (1 - (places - torch.arange(KNOTS, device=shares.device)).abs()).clamp_min(0)

"""Angle distributions that are assumed, not learned."""

import math
from typing import Any

import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from tomokit import AngleModel, InputError, Options
from tomokit.numerics import rebin_pmf

EMPTY_BIN = 1e-12  # Stands in for zero, whose logarithm would turn gradients to NaN.


class Uniform(AngleModel):
    """Every angle is equally likely."""

    name = "uniform"

    def log_pmf(self, parameters: Tensor) -> Tensor:
        return parameters.new_full((*parameters.shape[:-1], self.bins), -math.log(self.bins))


class FixedOptions(Options):
    pmf: tuple[NonNegativeFloat, ...] = ()
    """Weights of equal bins over the full turn, bin j centred on 2πj/J. `--pmf FILE` fills it."""


class Fixed(AngleModel):
    """A distribution that is known beforehand, as in CryoGAN."""

    name = "fixed"
    options_type = FixedOptions
    options: FixedOptions

    def __init__(
        self, bins: int = 240, half_turn: bool = False, device: torch.device | str = "cpu", **options: Any
    ) -> None:
        super().__init__(bins, half_turn, device, **options)
        if not any(self.options.pmf):
            raise InputError("The angle model 'fixed' needs a distribution with some weight. Give it with --pmf FILE.")
        weights = torch.tensor(self.options.pmf, dtype=torch.float64)
        pmf = rebin_pmf(weights / weights.sum(), bins, fold=half_turn)
        self._log_pmf = pmf.clamp_min(EMPTY_BIN).log().float().to(self.device)

    def log_pmf(self, parameters: Tensor) -> Tensor:
        return self._log_pmf.expand(*parameters.shape[:-1], -1)

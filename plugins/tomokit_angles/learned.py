"""An angle distribution that is learned with the image."""

import math
from functools import cached_property

import torch
from pydantic import Field
from torch import Tensor

from tomokit import AngleModel, Options
from tomokit_angles.smoothing import fit_log_density, fourier_basis

LEAST_SHARE = 1e-3  # Of the uniform probability: no bin starts out beyond recovery.


class LearnedOptions(Options):
    harmonics: int = Field(24, ge=0)
    """The log-PMF is a Fourier series of at most this many harmonics. With 0, every bin is free."""

    temperature: float = Field(0.5, gt=0)
    """τ of the Gumbel-Softmax: lower is nearer to one-hot samples, with noisier gradients."""

    tv: float = Field(0.01, ge=0)
    """γ₃, the weight of the PMF's total variation in gradient methods."""

    l2: float = Field(0.04, ge=0)
    """γ₄, the weight of the PMF's squared norm in gradient methods."""


class Learned(AngleModel):
    """A softmax over free or smooth logits, sampled through the Gumbel-Softmax.

    Smooth logits are Σ (a_h·cos hθ + b_h·sin hθ) / h over the model's span. Dividing by h makes a
    gradient step move broad features first; fine ones that drift would warp the image.
    """

    name = "learned"
    options_type = LearnedOptions
    options: LearnedOptions

    def log_pmf(self, parameters: Tensor) -> Tensor:
        return (parameters @ self._basis if self.options.harmonics else parameters).log_softmax(-1)

    def initial(self, pmf: Tensor | None = None) -> Tensor:
        if pmf is None:
            return torch.zeros(2 * self.options.harmonics or self.bins, device=self.device)
        logits = pmf.clamp_min(LEAST_SHARE / self.bins).log()
        if not self.options.harmonics:
            return logits
        return logits @ self._basis.T / self._basis.square().sum(-1).clamp_min(1e-12)

    def update(self, parameters: Tensor, counts: Tensor) -> Tensor:
        if not self.options.harmonics:
            return self.initial(counts / counts.sum(-1, keepdim=True))
        return fit_log_density(counts, self._basis)

    def penalty(self, parameters: Tensor) -> Tensor:
        pmf = self.log_pmf(parameters).exp()
        return self.options.tv * (pmf - pmf.roll(1, -1)).abs().sum(-1) + self.options.l2 * pmf.square().sum(-1)

    def relaxed_sample(self, parameters: Tensor, count: int, generator: torch.Generator) -> Tensor:
        shape = (*parameters.shape[:-1], count, self.bins)
        uniform = torch.rand(shape, generator=generator, device=self.device).clamp_min_(math.exp(-20))
        gumbel = uniform.log_().neg_().log_().neg_()
        return ((gumbel + self.log_pmf(parameters)[..., None, :]) / self.options.temperature).softmax(-1)

    @cached_property
    def _basis(self) -> Tensor:
        return fourier_basis(self.options.harmonics, self.bins, self.device)

"""The distribution that view angles are drawn from."""

import math
from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from tomokit.interfaces.part import Part


class AngleModel(Part):
    """A family of probability mass functions (PMFs) over `bins` equal bins, with bin j centred on j·span/bins.

    The span is 2π, or π if `half_turn`: the distribution of θ modulo π. A model holds no state. Its
    P parameters (none, if nothing is learned) belong to the solver and may have leading batch dimensions.
    """

    def __init__(
        self, bins: int = 240, half_turn: bool = False, device: torch.device | str = "cpu", **options: Any
    ) -> None:
        super().__init__(**options)
        self.bins = bins
        self.half_turn = half_turn
        self.device = torch.device(device)

    def over(self, bins: int, half_turn: bool = False) -> Self:
        """The same model on another grid. Carry parameters across with `initial(pmf)`."""
        return type(self)(bins, half_turn, self.device, **dict(self.options))

    @property
    def angles(self) -> Tensor:
        """(bins,): the bin centres in radians."""
        span = math.pi if self.half_turn else 2 * math.pi
        return torch.arange(self.bins, device=self.device) * (span / self.bins)

    @abstractmethod
    def log_pmf(self, parameters: Tensor) -> Tensor:
        """(..., P) → (..., bins). Finite, normalised and differentiable."""

    def initial(self, pmf: Tensor | None = None) -> Tensor:
        """The first parameters: (P,), or (..., P) as near as may be to `pmf` (..., bins)."""
        return torch.zeros((0,) if pmf is None else (*pmf.shape[:-1], 0), device=self.device)

    def update(self, parameters: Tensor, counts: Tensor) -> Tensor:
        """The parameters that best explain `counts` (..., bins): posterior weights summed over projections."""
        return parameters

    def penalty(self, parameters: Tensor) -> Tensor:
        """(..., P) → (...): the regulariser that gradient methods add to their loss."""
        return parameters.new_zeros(parameters.shape[:-1])

    def sample(self, parameters: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(..., count): bin indices drawn from the PMF."""
        cumulative = self.log_pmf(parameters.detach()).exp().cumsum(-1)
        draws = torch.rand((*cumulative.shape[:-1], count), generator=generator, device=self.device)
        return torch.searchsorted(cumulative, draws).clamp_max(self.bins - 1)

    def relaxed_sample(self, parameters: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(..., count, bins): rows that sum to 1. One-hot here; a model that learns makes them differentiable."""
        chosen = self.sample(parameters, count, generator)
        return (chosen[..., None] == torch.arange(self.bins, device=self.device)).float()

import math
from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Options, Representation


class CosineOptions(Options):
    band_limit: float = Field(0.35, gt=0, le=0.5)
    """The highest frequency along each axis, in cycles per pixel."""


class Cosine(Representation):
    """Products of slow cosines: a smooth image from few unknowns, with no tables to build."""

    name = "cosine"
    options_type = CosineOptions
    options: CosineOptions

    def __init__(self, size: int, device: torch.device | str = "cpu", **options: Any) -> None:
        super().__init__(size, device, **options)
        self.axis = torch.arange(math.ceil(2 * size * self.options.band_limit), device=device) / (2 * size)
        waves = torch.cos(2 * math.pi * self.axis[:, None] * (torch.arange(size, device=device) + 0.5))
        self.waves = waves / waves.norm(dim=1, keepdim=True)  # (frequency, position), with orthonormal rows

    @property
    def frequencies(self) -> Tensor:
        return torch.hypot(self.axis[:, None], self.axis).flatten()

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return self.waves.T @ coefficients.unflatten(-1, (len(self.axis), -1)) @ self.waves

    def analyze(self, image: Tensor) -> Tensor:
        return (self.waves @ image @ self.waves.T).flatten(-2)

"""The representation `pixel`."""

import math
from functools import cached_property

import torch
from torch import Tensor

from tomokit import Options, Representation


class PixelOptions(Options):
    nonnegative: bool = True
    """Constrain the pixels to be zero or more."""

    mask: bool = True
    """Constrain the pixels outside the inscribed disk, which the detector does not always see, to be zero."""


class Pixel(Representation):
    """One coefficient for each pixel.

    Coefficients are the image row by row. Spectral coordinates are its orthonormal DCT-II.
    """

    name = "pixel"
    options_type = PixelOptions
    options: PixelOptions

    @cached_property
    def frequencies(self) -> Tensor:
        axis = torch.arange(self.size, device=self.device) / (2 * self.size)
        return torch.hypot(axis[:, None], axis).flatten()

    def synthesize(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(-1, (self.size, self.size))

    def analyze(self, image: Tensor) -> Tensor:
        return image.flatten(-2)

    def to_spectral(self, coefficients: Tensor) -> Tensor:
        return self.analyze(self._cosines @ self.synthesize(coefficients) @ self._cosines.T)

    def from_spectral(self, spectrum: Tensor) -> Tensor:
        return self.analyze(self._cosines.T @ self.synthesize(spectrum) @ self._cosines)

    def constrain(self, coefficients: Tensor) -> Tensor:
        if self.options.nonnegative:
            coefficients = coefficients.clamp_min(0)
        return coefficients * self._disk if self.options.mask else coefficients

    @cached_property
    def _cosines(self) -> Tensor:
        """(frequency, position): the orthogonal matrix of the DCT-II."""
        index = torch.arange(self.size, dtype=torch.float64, device=self.device)
        waves = torch.cos(index[:, None] * (index + 0.5) * (math.pi / self.size))
        return (waves / waves.norm(dim=1, keepdim=True)).float()

    @cached_property
    def _disk(self) -> Tensor:
        axis = torch.arange(self.size, device=self.device) - (self.size - 1) / 2
        return (torch.hypot(axis[:, None], axis) <= self.size / 2).flatten().float()

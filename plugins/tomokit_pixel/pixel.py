"""The representation `pixel`."""

from functools import cached_property

import torch
from torch import Tensor

from tomokit import Operator, Options, Representation
from tomokit_pixel.cosines import CosineTransform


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
        return self._transform(coefficients)

    def from_spectral(self, spectrum: Tensor) -> Tensor:
        return self._transform.T(spectrum)

    def constrain(self, coefficients: Tensor) -> Tensor:
        if self.options.nonnegative:
            coefficients = coefficients.clamp_min(0)
        return coefficients * self._disk if self.options.mask else coefficients

    @cached_property
    def _transform(self) -> Operator:
        cosines = CosineTransform(self.size, self.device)
        return Operator(
            lambda values: self.analyze(cosines.forward(self.synthesize(values))),
            lambda values: self.analyze(cosines.inverse(self.synthesize(values))),
        )

    @cached_property
    def _disk(self) -> Tensor:
        axis = torch.arange(self.size, device=self.device) - (self.size - 1) / 2
        return (torch.hypot(axis[:, None], axis) <= self.size / 2).flatten().float()

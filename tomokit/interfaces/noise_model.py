"""How measured values scatter about the true ones."""

from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces.detector import Detector
from tomokit.interfaces.part import Part


class NoiseModel(Part):
    """Noise that a transform of each value makes Gaussian, with a spectrum that is the same everywhere:

        stabilise(measured) = expected(true) + stationary Gaussian noise

    A model gives only the noise's form. Its level is always fitted, so constant factors do not matter. Values
    (..., n) are line integrals in the input's units, at `positions` (n,) in pixels from the detector's centre.
    The positions are more than a pixel apart where the data have been binned. Each method's default is white noise.
    """

    def __init__(self, detector: Detector, **options: Any) -> None:
        super().__init__(**options)
        self.detector = detector

    def fit(self, measured: Tensor, templates: Tensor, positions: Tensor) -> Tensor:
        """(P,): the parameters that explain how `measured` (L, n) differs from its nearly noiseless `templates`."""
        return measured.new_zeros(0)

    def stabilise(self, measured: Tensor, positions: Tensor, parameters: Tensor) -> Tensor:
        """The values on a scale where all have the same variance. It rises with each, and is finite for any."""
        return measured

    def expected(self, templates: Tensor, positions: Tensor, parameters: Tensor) -> Tensor:
        """The mean of `stabilise` over measurements of these true values. It is differentiable by autograd."""
        return self.stabilise(templates, positions, parameters)

    def spectrum(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        """(any,): the stabilised noise's power, above zero, at `frequencies` in cycles per detector pixel."""
        return torch.ones_like(frequencies)

    def describe(self, parameters: Tensor) -> str:
        """A few words for the report, such as "photon noise, from 100 photons a pixel"."""
        return self.name

"""What an instrument is made of: the detector and its sampling, the beam, and the noise model."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces.part import Part


@dataclass(frozen=True)
class Detector:
    """What beams and noise models are built for."""

    width: int
    """The number of columns."""

    pixel_size: float | None = None
    """The length of a pixel as seen at the rotation axis, in metres, if the file records it."""

    source_distance: float | None = None
    """From the source to the rotation axis, in metres, if the file records it."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How a problem's layers relate to the detector's line integrals."""

    step: float = 1.0
    """Detector pixels for each column of the layers."""

    centre: float = 0.0
    """Where the layers' centre typically lies, in detector pixels from the detector's centre."""

    scale: float = 1.0
    """The layers are the line integrals times this."""

    rows: float = 1.0
    """How many rows, all alike, a layer is the mean of."""

    unseen: tuple[int, int] = (0, 0)
    """How many columns on the left and on the right lie beyond the detector. They hold a guess, and no data."""

    mixed: bool = False
    """Whether the layers mix unlike rows. Then nothing applies to them that depends on a pixel's value."""

    raw: bool = False
    """Whether these are the layers of a problem's `raw`."""

    @property
    def averaging(self) -> float:
        """By how much the binning of columns and rows lowers white noise."""
        return (self.step * self.rows) ** 0.5


class Beam(Part):
    """The geometry of the rays in the plane of rotation, in terms of parallel ones.

    A beam holds no state. What its options and the file leave open is P `parameters`, which a solver fits.
    Scale them so that 0.01 is a small change. The constructor raises an InputError for impossible numbers.
    """

    def __init__(self, detector: Detector, **options: Any) -> None:
        super().__init__(**options)
        self.detector = detector

    def initial(self) -> Tensor:
        """(P,): the parameters' values before they are fitted. There are none if all is known."""
        return torch.zeros(0)

    @abstractmethod
    def rays(self, positions: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The tilts γ (n,) in radians and the distances t (n,) of the rays that meet the detector at `positions` (n,).

        At the angle β, such a pixel sees what a parallel projection at β − γ has at t. Lengths are in
        detector pixels as seen at the axis, and `positions` count from where the axis is projected.
        """

    def source_distance(self, parameters: Tensor) -> float:
        """For rays that spread along the axis too: how far their source is from it, in pixels.

        It is negative if the tilts fall with the position. The default, infinity, keeps each row's rays in one slice.
        """
        return math.inf

    @property
    def pixel_size(self) -> float | None:
        """The length of a detector pixel as seen at the axis, in metres, if it is known."""
        return self.detector.pixel_size

    def describe(self, parameters: Tensor) -> str:
        """A few words for the report, such as "a fan of 7.2° to each side"."""
        return self.name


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

"""Which ray each detector pixel sees."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces.detector import Detector
from tomokit.interfaces.part import Part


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

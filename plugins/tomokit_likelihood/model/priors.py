"""What a fit asks of a prior on the image, and the simplest one."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


class Penalty(Protocol):
    def __call__(self, coordinates: Tensor) -> Tensor:
        """(S, C, n) → the negative log of their prior (S,), differentiably."""

    def curvature(self, count: float) -> Tensor:
        """(S or 1, C, n): about the whole cost's second derivatives, were the angles of `count` projections known."""


@dataclass(frozen=True)
class GaussianPrior:
    """The data's own power at each frequency, about the round image."""

    centre: Tensor
    variance: Tensor

    information: Tensor
    """Like those two (C, n): what one projection at a known angle says of each coordinate."""

    def __call__(self, coordinates: Tensor) -> Tensor:
        return ((coordinates - self.centre).square() / self.variance).sum((1, 2)) / 2

    def curvature(self, count: float) -> Tensor:
        return (count * self.information + 1 / self.variance)[None]

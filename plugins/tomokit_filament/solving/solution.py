"""One cross-section, with the evidence for it."""

import math
from dataclasses import dataclass

from torch import Tensor

from tomokit_filament.model.batches import Fits
from tomokit_filament.preparation.averages import centred
from tomokit_filament.preparation.strips import Rows, Strips

RIM = 0.88  # Of the radius.


@dataclass(frozen=True, kw_only=True)
class Solution:
    members: Tensor
    """(K,): the class averages that it explains, as places in the input."""

    strips: Strips
    rows: Rows

    fit: Fits
    """A batch of one."""

    misfits: Tensor
    held_out: Tensor
    """(K,) each: the mean squared residual of `rows`, and the same against images that were made without them."""

    witnesses: int
    """How many independent starts reached this answer."""

    rivals: Fits
    deficits: Tensor
    """The best answers that differ from it, and the log-likelihood (S,) by which each falls short."""

    order: int = 1

    offered: int | None = None
    """An order of symmetry that the data allow but do not establish."""

    @property
    def sweep(self) -> float:
        return float(self.fit.sweeps[0])

    @property
    def crossover(self) -> float:
        """In the input's pixels."""
        return math.pi * self.strips.length / self.sweep

    @property
    def rim_density(self) -> float:
        """The highest density near the disk's edge, as a share of the highest of all."""
        image = self.fit.images[0]
        places = centred(len(image), image.device) * (2 / len(image))
        return float((image * (places.square() + places[:, None].square() > RIM**2)).max() / image.max())

    def unexplained(self, misfits: Tensor) -> Tensor:
        """(K,): what `misfits` hold beyond the noise, as a share of how much the views differ."""
        return (misfits - self.rows.variances) * self.rows.values[0].numel() / self.rows.spread

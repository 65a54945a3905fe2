"""What a solver is given."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from tomokit.interfaces.angle_model import AngleModel
from tomokit.interfaces.projector import Projector
from tomokit.interfaces.representation import Representation

if TYPE_CHECKING:
    from tomokit.registry import Registry


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Prepared projections and the parts to explain them with. All tensors are float32, on `device`.

    The data are scaled to a root mean square of size/4, so a typical image peaks near 1 whatever the
    input's units.
    """

    layers: Tensor
    """(L, C, size): C sinograms that share their L angles. A single slice has one; a stack's rows are
    reduced to a few, the most telling first."""

    sigma: float
    """The standard deviation of the noise in `layers`. Zero or tiny for clean data."""

    projector: Projector
    angle_model: AngleModel

    registry: "Registry"
    """Where a solver finds other parts by name."""

    generator: torch.Generator
    """The only source of randomness."""

    angles: Tensor | None = None
    """(L,) radians. Given only to solvers that set `needs_angles`."""

    ordered: bool = False
    """Whether the projections are in time order, from a smooth rotation."""

    shifts: Literal["auto", "none", "each"] = "auto"
    """Whether the projections may still be off centre: find out, no, or each by its own amount."""

    @property
    def projections(self) -> Tensor:
        """(L, size): the first layer, which is the one that `Estimate.image` shows."""
        return self.layers[:, 0]

    @property
    def representation(self) -> Representation:
        return self.projector.representation

    @property
    def device(self) -> torch.device:
        return self.layers.device

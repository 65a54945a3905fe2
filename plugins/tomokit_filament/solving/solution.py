"""One cross-section, with the evidence for it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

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

    spurned: int = 0
    """How many classes it leaves out although they overlap one of its own."""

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
    def period(self) -> float:
        """The radians after which the views repeat, or their mirror images do."""
        return 2 * math.pi / math.lcm(2, self.order)

    @property
    def widest_gap(self) -> float:
        """Radians of views that no strip holds, not even as a mirror image or a symmetric copy."""
        middles = (self.fit.angles[0] % self.period).sort().values
        return max(0.0, float(torch.cat([middles, middles[:1] + self.period]).diff().max()) - self.sweep)

    @property
    def rim_density(self) -> float:
        """The highest density near the disk's edge, as a share of the highest of all."""
        image = self.fit.images[0]
        places = centred(len(image), image.device) * (2 / len(image))
        return float((image * (places.square() + places[:, None].square() > RIM**2)).max() / image.max())

    def on_disk(self, radius: float) -> Tensor:
        """(1, n, n): the image over a disk of another `radius`."""
        images = self.fit.images
        places = centred(images.shape[-1], images.device) * (
            2 * radius / (images.shape[-1] * self.strips.outline.radius)
        )
        grid = torch.stack(torch.meshgrid(places, places, indexing="xy"), dim=-1)
        return grid_sample(images[None], grid[None], "bicubic", align_corners=False)[0]

    def unexplained(self, misfits: Tensor) -> Tensor:
        """(K,): what `misfits` hold beyond the noise, as a share of how much the views differ."""
        return (misfits - self.rows.variances) * self.rows.values[0].numel() / self.rows.spread

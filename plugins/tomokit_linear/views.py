"""Any number of projections, reduced to a bounded number of views."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit import InputError, Problem

BINS_PER_PIXEL = 3
"""Bins of the half turn for each pixel of width. Merging within one blurs the image's rim by 0.15 pixel."""


@dataclass(frozen=True)
class Views:
    """The mean projection in each occupied angle bin. With the counts, that is all a least-squares fit needs."""

    angles: Tensor
    """(J,) ascending within one period: the mean angle of each bin's members, so that a lone one is not moved."""

    counts: Tensor
    """(J,)"""

    means: Tensor
    """(C, J, size)"""

    @classmethod
    def of(cls, problem: Problem, fold: bool = True) -> Self:
        """With `fold`, opposite views are merged if they are mirror images. Those whose angle is NaN are left out."""
        assert problem.angles is not None
        known = problem.angles.isfinite().nonzero()[:, 0]
        if len(known) == 0:
            raise InputError("None of the angles is a finite number. Give them with --angles FILE.")
        halves = 1 if fold and problem.mirrored else 2
        bins, period = halves * BINS_PER_PIXEL * problem.layers.shape[-1], halves * math.pi
        turned = problem.angles[known].double()
        nearest = (turned * (bins / period)).round().long()
        periods = nearest.div(bins, rounding_mode="floor")
        _, view, counts = (nearest % bins).unique(return_inverse=True, return_counts=True)

        angles = turned.new_zeros(len(counts)).index_add_(0, view, turned - period * periods.double()) / counts
        # Seen from behind, a projection is reversed. Those are summed apart, so that the data are never copied.
        slot = torch.full_like(problem.angles, 2 * len(counts), dtype=torch.long)
        slot[known] = view + len(counts) * (halves * periods % 2)
        sums = problem.layers.new_zeros(2 * len(counts) + 1, *problem.layers.shape[1:])
        front, back = sums.index_add_(0, slot, problem.layers)[:-1].chunk(2)
        means = (front + back.flip(-1)) / counts[:, None, None]
        return cls(angles.float(), counts.float(), means.transpose(0, 1).contiguous())

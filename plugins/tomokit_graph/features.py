"""Projections as points, and the search for the nearest ones.

The view from θ + π is the view from θ reversed, so each projection stands for two points. Reversal keeps
the even features and negates the odd ones. A match therefore has a sign: −1 if it is the reversed twin.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

PAIRS_PER_CHUNK = 2**19
"""Distances are made this many at a time, so that they stay in the cache and no L × L array exists."""


class Matches(NamedTuple):
    """Each (queries, count), the nearest first."""

    indices: Tensor
    signs: Tensor
    distances: Tensor


@dataclass(frozen=True)
class Features:
    """`even` (L, p) and `odd` (L, q)."""

    even: Tensor
    odd: Tensor

    def __len__(self) -> int:
        return len(self.even)

    def __getitem__(self, rows: Tensor | slice) -> "Features":
        return Features(self.even[rows], self.odd[rows])

    def nearest(self, among: "Features", count: int, groups: Tensor | None = None) -> Matches:
        """Each point's `count` nearest. With `groups` (L,), which labels both sets, those of its own are skipped."""
        half_norms = (among.even.square().sum(1) + among.odd.square().sum(1)) / 2
        step = max(1, PAIRS_PER_CHUNK // len(among))
        chunks = []
        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            closeness = (self.odd[rows] @ among.odd.T).abs_().sub_(half_norms).addmm_(self.even[rows], among.even.T)
            if groups is not None:
                closeness.masked_fill_(groups[rows, None] == groups, -math.inf)
            chunks.append(self[rows].measure(among, closeness.topk(count).indices))
        return Matches(*(torch.cat(column) for column in zip(*chunks, strict=True)))

    def measure(self, among: "Features", indices: Tensor) -> Matches:
        """The matches with the points `indices` (L, count), from differences: products lose short distances."""
        even, odd = among.even[indices], among.odd[indices]
        signs = torch.where((odd * self.odd[:, None]).sum(-1) < 0, -1.0, 1.0)
        squares = (even - self.even[:, None]).square().sum(-1)
        squares += (signs[..., None] * odd - self.odd[:, None]).square().sum(-1)
        return Matches(indices, signs, squares.sqrt())

"""Sums of stretched pencils: the inner loop of both projection and back-projection in a cone.

A pencil is a column of a frame, or a line of voxels along the axis. Seen from the source, each is the other, shifted
and stretched.
"""

import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from tomokit.numerics import CompiledKernels

KERNELS = CompiledKernels(Path(__file__).with_suffix(".c"))

LANES = 16
"""The kernel writes so many samples at once, and reads twice as many."""

BATCH_TERMS, BATCH_SAMPLES = 2**16, 2**19
"""How much the kernel and its torch form take at once, to stay in the cache."""


class PencilSums:
    """So many `lines` of `length` samples, each a sum of pencils."""

    def __init__(self, lines: int, length: int, like: Tensor) -> None:
        self.length, self.compiled = length, KERNELS.serves(like)
        self.sums = like.new_zeros(lines, LANES * math.ceil(length / LANES) if self.compiled else length)

    @property
    def values(self) -> Tensor:
        return self.sums[:, : self.length]

    def add(self, across: Tensor | None, planes: Tensor, terms: Callable[[slice], Tensor]) -> None:
        """Add one pencil of each of the K planes `across` (columns, n) @ `planes` (K, n, samples) to every line.

        For some of the lines, `terms` gives (4, lines, K): the pencil's column, start, step and weight. The line's
        sample j is the plane's at (column, start + j·step). Beyond its edges, a plane goes on as it ends.
        """
        depth, _, samples = planes.shape
        if self.compiled:
            table = _padded(across, planes)
            for some in self._batches(BATCH_TERMS // depth):
                sums = self.sums[some]
                KERNELS.call("add_pencils", sums, table, terms(some).contiguous(), *sums.shape, *table.shape, samples)
            return
        table = with_midpoints(planes if across is None else across @ planes)
        places = 2 * torch.arange(self.length, device=planes.device)
        for some in self._batches(BATCH_SAMPLES // (depth * self.length)):
            columns, starts, steps, weights = terms(some).mT[..., None]
            self.sums[some] += sampled(table, columns, torch.addcmul(2 * starts, steps, places)).mul_(weights).sum(0)

    def store(self, target: Tensor, columns: Tensor) -> None:
        """Put each line into its column of `target` (length, any). In one piece, that would miss the cache."""
        for some in self._batches(BATCH_TERMS // self.length):
            target[:, columns[some]] = self.values[some].T.contiguous()

    def _batches(self, lines: int) -> list[slice]:
        return [slice(first, first + max(1, lines)) for first in range(0, len(self.sums), max(1, lines))]


def _padded(across: Tensor | None, planes: Tensor) -> Tensor:
    """The planes as the kernel takes them. It loads past the end of a pencil, and so of the last one."""
    planes = pad(planes, (1, 2), "replicate")
    shape = len(planes), planes.shape[1] if across is None else len(across), planes.shape[2]
    table = planes.new_empty(math.prod(shape) + 2 * LANES)[: -2 * LANES].view(shape)
    return table.copy_(planes) if across is None else torch.matmul(across, planes, out=table)


def with_midpoints(planes: Tensor) -> Tensor:
    """(K, any, n) → (K, any, 2n − 1), with cubic samples in between, so that linear interpolation hardly blurs."""
    wide, fine = pad(planes, (1, 1), "replicate"), planes.repeat_interleave(2, -1)[..., :-1]
    fine[..., 1::2] = (9 * (wide[..., 1:-2] + wide[..., 2:-1]) - wide[..., :-3] - wide[..., 3:]) / 16
    return fine


def sampled(planes: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`planes` (K, m, n) at fractional indices, which broadcast to (K, any, any). Beyond the edges they go on."""
    places = [(index + 0.5) * (2 / side) - 1 for index, side in ((second, planes.shape[2]), (first, planes.shape[1]))]
    grid = torch.stack(torch.broadcast_tensors(*places), -1)
    return grid_sample(planes[:, None], grid, padding_mode="border", align_corners=False)[:, 0]

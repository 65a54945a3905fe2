"""The sum over the radial index, which has fewer terms at each higher order."""

import math
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.numerics import CompiledKernels

KERNELS = CompiledKernels(Path(__file__).with_suffix(".c"))
SPARE_ROWS = 12  # Of zeros, at the end of a table, into which the compiled kernel may read.
CACHED_TABLE = 2**22  # Values. A larger table comes from memory, so its size sets the speed.
SMALL_TABLE = 2**18  # Values. Below this, padding costs less than another call.
STEPS = 4  # The adjoint covers a larger triangle with so many rectangles.


class Table:
    """One row for each radial function."""

    def __init__(self, values: Tensor, device: torch.device) -> None:
        self.values = pad(values, (0, 0, 0, SPARE_ROWS)).contiguous().to(device)

    @cached_property
    def packed(self) -> tuple[Tensor, Tensor, bool]:
        """What the compiled kernel reads. A large table is packed into 16-bit multiples of a unit for each row."""
        if self.values.numel() <= CACHED_TABLE:
            return self.values, self.values[:0], False
        units = torch.linalg.vector_norm(self.values, math.inf, dim=1).clamp_min(1e-30) / 32767
        blocks = zip(self.values.split(4096), units[:, None].split(4096), strict=True)
        return torch.cat([(rows / unit).round_().short() for rows, unit in blocks]), units, True


class RadialSum:
    """For each angular index, Σ_q coefficient(k, q) · table[row(|k|, q)], and the adjoint of that.

    The table is triangular, and ±k share its rows. An embedding bag reads just those rows, and is
    several times faster than a batch of matrix products with two columns each.
    """

    def __init__(self, table: Table, rows: Tensor, bags: Tensor, bag_count: int) -> None:
        """Coefficient i weighs `table[rows[i]]` and is added to the sum `bags[i]`.

        `bags` is ascending, and each bag's rows are consecutive. An odd bag has the rows of the one before, or none.
        """
        self._table, self.table, self.rows, self.bags, self.bag_count = table, table.values, rows, bags, bag_count
        self.lengths = bags.bincount(minlength=bag_count)
        self._sum = _Bags(self.table, rows, self.lengths)
        firsts = (self.lengths.cumsum(0) - self.lengths)[::2].clamp_max(len(rows) - 1)
        self._layout = torch.stack([rows[firsts], firsts, *self.lengths.view(-1, 2).T], dim=1)

    def forward(self, coefficients: Tensor) -> Tensor:
        """(B, N) → (B, bags, columns)."""
        if not KERNELS.serves(coefficients):
            return self._sum(coefficients)
        sums = coefficients.new_empty(len(coefficients), self.bag_count, self.table.shape[1])
        self._compiled("forward", coefficients.contiguous(), sums)
        return sums

    def adjoint(self, sums: Tensor) -> Tensor:
        """(B, bags, columns) → (B, N)."""
        if KERNELS.serves(sums):
            coefficients = sums.new_empty(len(sums), len(self.rows))
            self._compiled("adjoint", coefficients, sums.contiguous())
            return coefficients
        rectangles, places = self._transposed
        parts = [bags(sums.index_select(1, members)).flatten(1) for members, bags in rectangles]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)).gather(1, places.expand(len(sums), -1))

    def _compiled(self, name: str, coefficients: Tensor, sums: Tensor) -> None:
        sizes = len(sums), len(self.rows), self.bag_count // 2, self.table.shape[1]
        assert (*coefficients.shape, sums.shape[1] // 2, sums.shape[2]) == sizes and self.table.is_cpu
        KERNELS.call(name, *self._table.packed, self._layout, coefficients, sums, *sizes)

    @cached_property
    def _transposed(self) -> tuple[list[tuple[Tensor, "_Bags"]], Tensor]:
        """Groups of bags with their blocks of the table transposed, and where each coefficient is in their results."""
        device, columns, lengths = self.table.device, self.table.shape[1], self.lengths
        starts = lengths.cumsum(0) - lengths
        steps = 1 if len(self.rows) * columns < 2 * SMALL_TABLE else STEPS
        groups = (lengths * steps / lengths.max()).ceil()
        rectangles, offsets, filled = [], torch.zeros_like(lengths), 0
        for group in groups[lengths > 0].unique():
            members = (groups == group).nonzero()[:, 0]
            first_rows, blocks = self.rows[starts[members]].unique(return_inverse=True)
            longest = int(lengths[members].max())
            # A short block runs on into the next one's rows. Those results are never read.
            rows = (first_rows[:, None] + torch.arange(longest)).clamp_max(len(self.table) - 1)
            table = self.table[rows.to(device)].mT.reshape(-1, longest).contiguous()
            indices = (blocks[:, None] * columns + torch.arange(columns)).flatten()
            rectangles.append((members.to(device), _Bags(table, indices, torch.full_like(members, columns))))
            offsets[members] = filled + longest * torch.arange(len(members))
            filled += longest * len(members)
        return rectangles, ((offsets - starts)[self.bags] + torch.arange(len(self.bags))).to(device)


class _Bags:
    """Weighted sums of a table's `rows`, in runs of the given `lengths`, for a batch of weights."""

    def __init__(self, table: Tensor, rows: Tensor, lengths: Tensor) -> None:
        self.table, self.rows, self.lengths = table, rows, lengths
        self._indices: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, weights: Tensor) -> Tensor:
        """(B, ...) → (B, runs, columns)."""
        batch, device = len(weights), self.table.device
        if batch not in self._indices:
            lengths = self.lengths.repeat(batch)
            self._indices[batch] = self.rows.repeat(batch).to(device), (lengths.cumsum(0) - lengths).to(device)
        sums = torch.embedding_bag(self.table, *self._indices[batch], False, 0, False, weights.reshape(-1))[0]
        return sums.view(batch, len(self.lengths), -1)

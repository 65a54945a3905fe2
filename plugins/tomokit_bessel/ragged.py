"""The sum over the radial index, which has fewer terms at each higher order."""

import torch
from torch import Tensor


class RadialSum:
    """For each angular index, Σ_q coefficient(k, q) · table[row(|k|, q)], and the adjoint of that.

    The table is triangular, and ±k share its rows. An embedding bag reads just those rows, and is
    several times faster than a matrix product padded to a rectangle.
    """

    def __init__(self, table: Tensor, rows: Tensor, bags: Tensor, bag_count: int) -> None:
        """Coefficient i weighs `table[rows[i]]` and is added to the sum `bags[i]`; `bags` is ascending."""
        self.table = table
        self.rows = rows
        self.bags = bags
        self.bag_count = bag_count
        self._indices: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def forward(self, coefficients: Tensor) -> Tensor:
        """(B, N) → (B, bags, columns)."""
        rows, starts, _ = self._batched(len(coefficients))
        sums = torch.embedding_bag(self.table, rows, starts, False, 0, False, coefficients.reshape(-1))[0]
        return sums.view(len(coefficients), self.bag_count, -1)

    def adjoint(self, sums: Tensor) -> Tensor:
        """(B, bags, columns) → (B, N)."""
        rows, starts, bags = self._batched(len(sums))
        # The bag's gradient with respect to its weights, without the cost of a forward pass and a graph.
        products = torch.ops.aten._embedding_bag_per_sample_weights_backward.default(
            sums.reshape(-1, sums.shape[-1]), self.table, rows, starts, bags, 0
        )
        return products.view(len(sums), -1)

    def _batched(self, batch: int) -> tuple[Tensor, Tensor, Tensor]:
        if batch not in self._indices:
            everything = torch.arange(batch * self.bag_count)
            bags = (everything[:: self.bag_count, None] + self.bags).flatten()
            rows, starts = self.rows.repeat(batch), torch.searchsorted(bags, everything)
            device = self.table.device
            self._indices[batch] = rows.to(device), starts.to(device), bags.to(device)
        return self._indices[batch]

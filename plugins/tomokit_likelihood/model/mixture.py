"""The E-step: projections as a Gaussian mixture whose centres are the templates.

The view from θ + π is the mirror image of that from θ: the same even part, and the opposite odd part. So vectors
hold their even half and then their odd half, and H templates over a half turn serve for 2·H at half the cost.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

CACHED_SCORES = 2**18  # Scores in one chunk on a CPU: they stay in the core's own cache.
DEVICE_SCORES = 2**26
LEAST_LOG2_WEIGHT = -60  # Far above the denormal numbers, which would slow the product tenfold.


class Expectation(NamedTuple):
    """Sufficient statistics under the posterior, for each of S models."""

    costs: Tensor
    """(S, L): each row's negative log-likelihood, without the Gaussian's normalising constant."""

    sums: Tensor
    """(S, H, D): the rows summed by their posterior weights, mirrored where it is the mirror image that fits."""

    counts: Tensor
    """(S, 2, H): the summed posterior weights of each template and of its mirror image."""


class Mixture:
    """Rows of data, each one of the templates or its mirror image, plus white noise of unit variance."""

    def __init__(self, blocks: Sequence[Callable[[], Tensor]]) -> None:
        """Each of `blocks` makes some rows (rows, D). All but the first are made anew when needed, to save memory."""
        first = blocks[0]().unflatten(1, (2, -1))
        self._mean = torch.stack([first[:, 0].mean(0), torch.zeros_like(first[0, 1])])[:, None]
        self._first, self._others = self._arrange(first), blocks[1:]

    def expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        """The statistics for `templates` (S, H, D) with prior probabilities `log_pmf` (S, 2, H)."""
        # Transposed, since the product is nearly twice as fast with its long side last.
        totals = templates.new_zeros(2, templates.shape[2] // 2 + 1, templates.shape[0] * templates.shape[1])
        costs = []
        for rows, weights, floor in self._chunks(templates, log_pmf):
            evidence = _butterfly(weights)[0].sum(1)
            totals.baddbmm_(rows.mT, weights.mul_(evidence.reciprocal()[:, None]).flatten(1, 2).mT)
            costs.append(floor.sub_(evidence.log_()))
        totals = totals.mT.unflatten(1, templates.shape[:2])
        sums = totals[..., :-1] + totals[..., -1:] * self._mean[:, None]
        counts = (_butterfly(totals[..., -1].clone()) / 2).clamp_min_(0)
        return Expectation(torch.cat(costs, dim=1), sums.permute(1, 2, 0, 3).flatten(2), counts.transpose(0, 1))

    def posteriors(self, templates: Tensor, log_pmf: Tensor) -> Iterator[Tensor]:
        """(S, some rows, 2·H), chunk by chunk in the data's order."""
        for _, weights, _ in self._chunks(templates, log_pmf):
            yield (weights / weights.sum(2, keepdim=True).sum(0)).permute(1, 3, 0, 2).flatten(2)

    def _arrange(self, block: Tensor) -> tuple[Tensor, Tensor]:
        # Centred, or float32 cancels. The column of ones carries each template's bias and collects its count.
        centred = block.view(len(block), 2, -1).transpose(0, 1) - self._mean
        rows = torch.cat([centred, centred.new_ones(2, len(block), 1)], dim=2)
        return rows, torch.linalg.vector_norm(centred, dim=2).square().sum(0) / 2

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        yield self._first
        yield from (self._arrange(block()) for block in self._others)

    def _chunks(self, templates: Tensor, log_pmf: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some rows, their posteriors (2, S, H, rows) scaled to peak at 1, and the cost of that peak (S, rows)."""
        centred = templates.flatten(0, 1).unflatten(1, (2, -1)).transpose(0, 1) - self._mean
        bias = _butterfly(log_pmf.transpose(0, 1).flatten(1) / 2)
        bias[0] -= centred.square().sum((0, 2)) / 2
        # In base 2, whose exponential is three times as fast.
        model = torch.cat([centred, bias[..., None]], dim=-1) / math.log(2)
        budget = CACHED_SCORES * torch.get_num_threads() if model.is_cpu else DEVICE_SCORES
        length = min(len(self._first[1]), max(128, budget // bias.numel() // 16 * 16))
        buffer = model.new_empty(bias.numel() * length)
        for block, block_energies in self._blocks():
            for rows, energies in zip(block.split(length, 1), block_energies.split(length), strict=True):
                scores = torch.bmm(model, rows.mT, out=buffer[: bias.numel() * len(energies)].view(*bias.shape, -1))
                scores = _butterfly(scores).view(2, *templates.shape[:2], -1)
                peak = torch.maximum(*scores.amax(2))
                weights = scores.sub_(peak[:, None]).clamp_min_(LEAST_LOG2_WEIGHT).exp2_()
                yield rows, weights, torch.sub(energies, peak, alpha=math.log(2))


def _butterfly(pair: Tensor) -> Tensor:
    """(a, b) → (a + b, a − b), in place."""
    first, second = pair
    torch.add(first.add_(second), second, alpha=-2, out=second)
    return pair

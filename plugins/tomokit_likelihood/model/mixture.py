"""The E-step: projections as a Gaussian mixture whose centres are the templates."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

CACHED_SCORES = 2**18  # Scores in one chunk on a CPU: they stay in the core's own cache.
DEVICE_SCORES = 2**26
LEAST_LOG2_WEIGHT = -60  # Far above the denormal numbers, which would slow the product tenfold.

Blocks = Sequence[Callable[[], Tensor]]
"""Each makes some rows (rows, D). All but the first are made anew when needed, to save memory."""


class Expectation(NamedTuple):
    """Sufficient statistics under the posterior, for each of S candidates with V templates for J poses."""

    costs: Tensor
    """(S, L): each row's negative log-likelihood, without the Gaussian's normalising constant."""

    sums: Tensor
    """(S, V, D): the rows summed by their posterior weights."""

    counts: Tensor
    """(S, V): those weights, summed."""

    weights: Tensor
    """(S, J): the summed posterior weights of each pose."""


class Mixture:
    """Rows of data, each one of the templates plus white noise of unit variance. Each pose has its own template.

    With a `tolerance` ν, a row's cost c counts as ν·log(1 + c/ν), as under Student's distribution. A row that fits no
    template then weighs little in the statistics.
    """

    def __init__(self, blocks: Blocks, tolerance: float | None = None) -> None:
        first, self._tolerance = blocks[0](), tolerance
        self._mean = self._centre(first)  # It is taken out, or float32 cancels.
        self._first, self._others = self._arrange(first), blocks[1:]

    def expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        """The statistics for `templates` (S, V, D) with prior probabilities `log_pmf` (S, J)."""
        # Transposed, since the product is nearly twice as fast with its long side last.
        totals, costs = templates.new_zeros(templates.shape[2] + 1, templates.shape[0] * templates.shape[1]), []
        for rows, weights, floor in self._chunks(templates, log_pmf):
            cost, factor = self._weigh(weights.sum(1), floor)
            totals.addmm_(rows.T, weights.mul_(factor[:, None]).flatten(0, 1).T)
            costs.append(cost)
        totals = totals.T.unflatten(0, templates.shape[:2])
        counts = totals[..., -1]
        return Expectation(torch.cat(costs, dim=1), totals[..., :-1] + counts[..., None] * self._mean, counts, counts)

    def posteriors(self, templates: Tensor, log_pmf: Tensor) -> Iterator[Tensor]:
        """(S, some rows, J), chunk by chunk in the data's order."""
        for _, weights, _ in self._chunks(templates, log_pmf):
            yield (weights / weights.sum(1, keepdim=True)).mT

    def _weigh(self, evidence: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Some rows' costs (S, rows), and the factors that turn their scaled posteriors into weights."""
        factor, cost = evidence.reciprocal(), floor.sub_(evidence.log_())
        if self._tolerance is None:
            return cost, factor
        excess = cost.clamp_min_(0) / self._tolerance
        return self._tolerance * excess.log1p(), factor / (1 + excess)

    def _centre(self, block: Tensor) -> Tensor:
        return block.mean(0)

    def _arrange(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and half their squares. A column of ones carries each template's bias and collects its count."""
        centred = block - self._mean
        return torch.cat([centred, centred.new_ones(len(block), 1)], dim=1), centred.square().sum(1) / 2

    def _chunks(self, templates: Tensor, log_pmf: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some rows, their posteriors (S, V, rows) scaled to peak at 1, and the cost of that peak (S, rows)."""
        centred = templates - self._mean
        model = torch.cat([centred, (log_pmf - centred.square().sum(2) / 2)[..., None]], dim=2).flatten(0, 1)
        for rows, energies, scores in self._scores(model):
            scores = scores.view(*templates.shape[:2], -1)
            yield rows, *_exponentiated(scores, scores.amax(1), energies)

    def _scores(self, model: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some rows, half their squares, and their products with `model`, in base 2, whose exponential is faster."""
        model, poses = model / math.log(2), model[..., 0].numel()
        budget = CACHED_SCORES * torch.get_num_threads() if model.is_cpu else DEVICE_SCORES
        length = min(len(self._first[1]), max(128, budget // poses // 16 * 16))
        buffer = model.new_empty(poses * length)
        for index in range(1 + len(self._others)):
            block, block_energies = self._arrange(self._others[index - 1]()) if index else self._first
            for rows, energies in zip(block.split(length, -2), block_energies.split(length), strict=True):
                out = buffer[: poses * len(energies)].view(*model.shape[:-1], -1)
                yield rows, energies, torch.matmul(model, rows.mT, out=out)


class FoldedMixture(Mixture):
    """The same where each template's mirror image is one too, so that J = 2·V.

    A mirror image has the same even part and the opposite odd part. So both products are made for the two parts
    of V templates, and a sum and a difference give the whole. `sums` holds rows mirrored where that fits.
    """

    def __init__(self, blocks: Blocks, offsets: int = 1, tolerance: float | None = None) -> None:
        super().__init__(blocks, tolerance)
        self._offsets = offsets

    def expect(self, templates: Tensor, log_pmf: Tensor) -> Expectation:
        totals, costs = templates.new_zeros(2, templates.shape[2] // 2 + 1, templates.shape[:2].numel()), []
        for rows, weights, floor in self._chunks(templates, log_pmf):
            cost, factor = self._weigh(_butterfly(weights)[0].sum(1), floor)
            totals.baddbmm_(rows.mT, weights.mul_(factor[:, None]).flatten(1, 2).mT)
            costs.append(cost)
        totals = totals.mT.unflatten(1, templates.shape[:2])
        sums = (totals[..., :-1] + totals[..., -1:] * self._mean[:, None]).permute(1, 2, 0, 3).flatten(2)
        sides = (_butterfly(totals[..., -1].clone()) / 2).clamp_min_(0).transpose(0, 1)
        return Expectation(torch.cat(costs, dim=1), sums, sides.sum(1), self._reordered(sides.flatten(1)))

    def posteriors(self, templates: Tensor, log_pmf: Tensor) -> Iterator[Tensor]:
        for _, weights, _ in self._chunks(templates, log_pmf):
            yield self._reordered((weights / weights.sum(2, keepdim=True).sum(0)).permute(1, 3, 0, 2).flatten(2))

    def _reordered(self, poses: Tensor) -> Tensor:
        """(..., J) between the turn's order and the fold's, in which a mirror image's offsets are mirrored too."""
        if self._offsets == 1:
            return poses
        front, back = poses.unflatten(-1, (2, -1, self._offsets)).unbind(-3)
        return torch.cat([front, back.flip(-1)], dim=-2).flatten(-2)

    def _centre(self, block: Tensor) -> Tensor:
        even = block.chunk(2, dim=1)[0].mean(0)
        return torch.stack([even, torch.zeros_like(even)])[:, None]

    def _arrange(self, block: Tensor) -> tuple[Tensor, Tensor]:
        centred = block.view(len(block), 2, -1).transpose(0, 1) - self._mean
        rows = torch.cat([centred, centred.new_ones(2, len(block), 1)], dim=2)
        return rows, torch.linalg.vector_norm(centred, dim=2).square().sum(0) / 2

    def _chunks(self, templates: Tensor, log_pmf: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """As for the plain mixture, with posteriors (2, S, V, rows)."""
        centred = templates.flatten(0, 1).unflatten(1, (2, -1)).transpose(0, 1) - self._mean
        bias = _butterfly(self._reordered(log_pmf).unflatten(1, (2, -1)).transpose(0, 1).flatten(1) / 2)
        bias[0] -= centred.square().sum((0, 2)) / 2
        for rows, energies, scores in self._scores(torch.cat([centred, bias[..., None]], dim=-1)):
            scores = _butterfly(scores).view(2, *templates.shape[:2], -1)
            yield rows, *_exponentiated(scores, torch.maximum(*scores.amax(2)), energies)


def _exponentiated(scores: Tensor, peak: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
    weights = scores.sub_(peak[:, None]).clamp_min_(LEAST_LOG2_WEIGHT).exp2_()
    return weights, torch.sub(energies, peak, alpha=math.log(2))


def _butterfly(pair: Tensor) -> Tensor:
    """(a, b) → (a + b, a − b), in place."""
    first, second = pair
    torch.add(first.add_(second), second, alpha=-2, out=second)
    return pair

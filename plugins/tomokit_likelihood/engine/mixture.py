"""The E-step: projections as a Gaussian mixture whose centres are the templates."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit_likelihood.compiled import MIXTURE

CACHED_SCORES = 2**18  # Scores in one chunk on a CPU: they stay in the core's own cache.
DEVICE_SCORES = 2**26
COMPILED_ROWS, COMPILED_BLOCK = 1024, 64  # In each of the compiled kernel's tasks, and in its cache.
LEAST_LOG2_WEIGHT = -60.0  # Far above the denormal numbers, which would slow the product tenfold.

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
        costs, totals = self._totals(self._model(templates, log_pmf))
        sums, counts = totals[..., :-1] + totals[..., -1:] * self._mean[:, None], totals[0, ..., -1]
        return Expectation(costs, sums.permute(1, 2, 0, 3).flatten(2), counts, self._of_each_pose(totals[..., -1]))

    def posteriors(self, templates: Tensor, log_pmf: Tensor) -> Iterator[Tensor]:
        """(S, some rows, J), chunk by chunk in the data's order."""
        for _, weights, _ in self._chunks(self._model(templates, log_pmf)):
            yield self._reordered((weights / weights.sum((0, 2), keepdim=True)).permute(1, 3, 0, 2).flatten(2))

    def _totals(self, model: Tensor) -> tuple[Tensor, Tensor]:
        """The costs (S, L), and the arranged rows summed by their weights, in the shape of `model`."""
        if MIXTURE.serves(model):
            all_costs, all_sums = zip(*(self._compiled(model, *block) for block in self._blocks()), strict=True)
            return torch.cat(all_costs, dim=1), reduce(torch.add, all_sums)
        # Transposed, since the product is nearly twice as fast with its long side last.
        totals, costs = model.new_zeros(len(model), model.shape[3], model.shape[1] * model.shape[2]), []
        for rows, weights, floor in self._chunks(model):
            cost, factor = self._weigh(_butterfly(weights)[0].sum(1), floor)
            totals.baddbmm_(rows.mT, weights.mul_(factor[:, None]).flatten(1, 2).mT)
            costs.append(cost)
        return torch.cat(costs, dim=1), totals.mT.unflatten(1, model.shape[1:3])

    def _compiled(self, model: Tensor, rows: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        (parts, batch, *sizes), count = model.shape, len(energies)
        if rows.shape != (parts, count, sizes[1]) or rows.dtype != model.dtype:
            raise ValueError("The rows and the templates of a mixture must have the same length and type.")
        views, length = (8 * math.ceil(size / 8) for size in sizes)
        room = parts * (2 * views * length + COMPILED_BLOCK * (views + length))
        chunks = 2 * math.ceil(count / COMPILED_ROWS / 2)
        chunk = math.ceil(count / chunks)
        costs, totals = model.new_empty(batch, count), model.new_empty(math.ceil(count / chunk), *model.shape)
        arrays = model, rows, energies, costs, totals, model.new_empty(torch.get_num_threads(), room)
        MIXTURE.call(
            "expect", *arrays, room, *model.shape, count, chunk, float(self._tolerance or 0), LEAST_LOG2_WEIGHT
        )
        return costs, totals.sum(0)

    def _weigh(self, evidence: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Some rows' costs (S, rows), and the factors that turn their scaled posteriors into weights."""
        factor, cost = evidence.reciprocal(), floor.sub_(evidence.log_())
        if self._tolerance is None:
            return cost, factor
        excess = cost.clamp_min_(0) / self._tolerance
        return self._tolerance * excess.log1p(), factor / (1 + excess)

    def _centre(self, block: Tensor) -> Tensor:
        """(P, 1, D/P), for the P parts into which a vector is divided."""
        return block.mean(0)[None, None]

    def _of_each_pose(self, counts: Tensor) -> Tensor:
        """(P, S, V) → (S, J)."""
        return counts[0]

    def _reordered(self, poses: Tensor) -> Tensor:
        """(..., J) between the turn's order and that of the parts."""
        return poses

    def _arrange(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """The rows (P, rows, D/P + 1) and half their squares. A last one carries each template's bias and count."""
        centred = block.reshape(len(block), len(self._mean), -1).transpose(0, 1) - self._mean
        return pad(centred, (0, 1), value=1).contiguous(), torch.linalg.vector_norm(centred, dim=2).square().sum(0) / 2

    def _model(self, templates: Tensor, log_pmf: Tensor) -> Tensor:
        """(P, S, V, D/P + 1): its products with the rows are the scores in base 2, whose exponential is faster."""
        parts = len(self._mean)
        centred = templates.detach().unflatten(2, (parts, -1)).permute(2, 0, 1, 3) - self._mean[:, None]
        bias = _butterfly(self._reordered(log_pmf.detach()).unflatten(1, (parts, -1)).transpose(0, 1) / parts)
        bias[0].sub_(centred.square().sum((0, 3)), alpha=0.5)
        return torch.cat([centred, bias[..., None]], dim=-1).div_(math.log(2)).contiguous()

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        yield self._first
        yield from (self._arrange(block()) for block in self._others)

    def _chunks(self, model: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some rows, their posteriors (P, S, V, rows) scaled to peak at 1, and the cost of that peak (S, rows)."""
        poses, flat = model[..., 0].numel(), model.flatten(1, 2)
        budget = CACHED_SCORES * torch.get_num_threads() if model.is_cpu else DEVICE_SCORES
        length = min(len(self._first[1]), max(128, budget // poses // 16 * 16))
        buffer = model.new_empty(poses * length)
        for block, block_energies in self._blocks():
            for rows, energies in zip(block.split(length, 1), block_energies.split(length), strict=True):
                out = buffer[: poses * len(energies)].view(*flat.shape[:2], -1)
                scores = _butterfly(torch.bmm(flat, rows.mT, out=out)).view(*model.shape[:3], -1)
                peak = scores.amax(2).amax(0)
                weights = scores.sub_(peak[:, None]).clamp_min_(LEAST_LOG2_WEIGHT).exp2_()
                yield rows, weights, torch.sub(energies, peak, alpha=math.log(2))


class FoldedMixture(Mixture):
    """The same where each template's mirror image is one too, so that J = 2·V.

    A mirror image has the same even part and the opposite odd part. So both products are made for the two parts
    of V templates, and a sum and a difference give the whole. `sums` holds rows mirrored where that fits.
    """

    def __init__(self, blocks: Blocks, offsets: int = 1, tolerance: float | None = None) -> None:
        super().__init__(blocks, tolerance)
        self._offsets = offsets

    def _centre(self, block: Tensor) -> Tensor:
        even = block.chunk(2, dim=1)[0].mean(0)
        return torch.stack([even, torch.zeros_like(even)])[:, None]

    def _of_each_pose(self, counts: Tensor) -> Tensor:
        return self._reordered(_butterfly(counts / 2).clamp_min_(0).transpose(0, 1).flatten(1))

    def _reordered(self, poses: Tensor) -> Tensor:
        """In the fold's order, a mirror image's offsets are mirrored too."""
        if self._offsets == 1:
            return poses
        front, back = poses.unflatten(-1, (2, -1, self._offsets)).unbind(-3)
        return torch.cat([front, back.flip(-1)], dim=-2).flatten(-2)


def _butterfly(parts: Tensor) -> Tensor:
    """(a, b) → (a + b, a − b), in place. A single part stays as it is."""
    if len(parts) == 2:
        first, second = parts
        torch.add(first.add_(second), second, alpha=-2, out=second)
    return parts

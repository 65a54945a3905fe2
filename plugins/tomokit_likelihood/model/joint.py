"""The joint likelihood of the image and one pose for each projection, off the grid. It suits little noise."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from tomokit.numerics import cubic_taps, histogram
from tomokit_likelihood.compiled import JOINT
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import Penalty
from tomokit_likelihood.model.spectrum import smooth
from tomokit_likelihood.model.warps import soft_directions, warp_waves

SAMPLES = 6  # Bins for each period in angle, so that cubic interpolation is as good as exact.
SCANNED_ROWS = 256
ROWS_PER_THREAD = 1000


def speed_of(table: Tensor) -> Tensor:
    """∂table/∂θ, for a `table` (bins, D) over the whole turn."""
    return (table.roll(-1, 0) - table.roll(1, 0)) * (len(table) / (4 * math.pi))


class Joint:
    """The rows in use as templates interpolated in angle and, if they have shifts, moved to first order."""

    def __init__(self, data: Observations, model: ForwardModel) -> None:
        self.model, self.rows = model, model.whitening(data.layers())

    def table(self, coordinates: Tensor) -> Tensor:
        """(1, C, n) → (bins, D), over the whole turn."""
        return self.model.turn.unfold(self.model.templates(coordinates)[0])

    def at(self, table: Tensor, angles: Tensor) -> Tensor:
        """(rows,) → (rows, D)."""
        taps, weights = cubic_taps(angles, len(table))
        return embedding_bag(taps, table, mode="sum", per_sample_weights=weights)

    def residuals(self, coordinates: Tensor, poses: Poses) -> Tensor:
        """(rows, D)."""
        table = self.table(coordinates)
        residuals = self.rows - self.at(table, poses.angles[0])
        if poses.shifts is None:
            return residuals
        return residuals - poses.shifts[0, :, None] * self.at(self.model.whitening.derivative(table), poses.angles[0])

    def misfit(self, coordinates: Tensor, poses: Poses) -> Tensor:
        """Half the sum of the squared residuals, differentiably."""
        if not JOINT.serves(self.rows):
            return self.residuals(coordinates, poses).square().sum(1).sum(dtype=torch.float64) / 2
        table = self.table(coordinates)
        places = poses.angles * (len(table) / (2 * math.pi))
        if poses.shifts is None:
            return _CompiledMisfit.apply(table[None], places, self.rows)
        tables = torch.stack([table, self.model.whitening.derivative(table)])
        return _CompiledMisfit.apply(tables, torch.cat([places, poses.shifts]), self.rows)

    def fit(
        self, coordinates: Tensor, poses: Poses, evaluations: int, prior: Penalty, held: bool = False
    ) -> tuple[Tensor, Poses, Tensor]:
        """Better coordinates (1, C, n) and, unless `held`, poses, and their cost, by L-BFGS on all together."""
        table, count = self.table(coordinates), len(self.rows)
        starts, curvatures = [coordinates.flatten(1), poses.angles], [prior.curvature(count).flatten()]
        curvatures.append(self._information(speed_of(table), poses))
        if poses.shifts is not None:
            starts.append(poses.shifts)
            curvatures.append(self._information(self.model.whitening.derivative(table), poses))
        origin, scale = torch.cat(starts, dim=1), torch.cat(curvatures).rsqrt()
        counts = self.model.turn.fold(histogram(poses.angles, len(table)))
        images, mixtures = soft_directions(self.model, coordinates, speed_of(table)[: len(counts)], counts)
        soft = torch.cat([images.flatten(1), mixtures @ warp_waves(poses.angles[0])], dim=1)
        soft = pad(soft, (0, len(scale) - soft.shape[1]))
        if held:
            scale[coordinates.numel() :], soft = 0, soft[:0]

        def unpack(point: Tensor) -> tuple[Tensor, Poses]:
            plain, warp = point.split([len(scale), len(soft)], dim=1)
            image, *placement = (origin + plain * scale + warp @ soft).split([part.shape[1] for part in starts], dim=1)
            return image.view_as(coordinates), Poses(*placement)

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            image, placed = unpack(point)
            cost = self.misfit(image, placed) + prior(image)
            return cost.detach(), torch.autograd.grad(cost, point)[0]

        point, cost = minimise(objective, origin.new_zeros(1, len(scale) + len(soft)), evaluations)
        return *unpack(point), cost

    def statistics(self, coordinates: Tensor, poses: Poses) -> tuple[Tensor, Tensor]:
        """Sums (2, V, D) and counts (2, V) of two halves of the rows, each as it would be at its bin's centre."""
        turn = self.model.turn
        width = 2 * math.pi / turn.bins
        centres = (poses.angles[0] / width).round() * width
        rows = self.residuals(coordinates, poses) + self.at(self.table(coordinates), centres)
        sums, counts = zip(*(turn.gather(rows[half::2], centres[half::2]) for half in range(2)), strict=True)
        return torch.stack(sums), torch.stack(counts)

    def scan(self, coordinates: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For some rows at a time, the least cost within each bin (rows, bins), and the angle that gives it.

        Within a bin the template moves along its tangent. Else, on clean data, the grid's coarseness would
        outweigh the small differences between the two sides of a nearly symmetric object.
        """
        table = self.table(coordinates).double()
        speed, half_bin = speed_of(table), math.pi / len(table)
        information, along = speed.square().sum(1) + 1, (table * speed).sum(1)
        centres = torch.arange(len(table), device=table.device) * (2 * half_bin)
        for rows in self.rows.split(SCANNED_ROWS):
            rows = rows.double()
            pull = torch.addmm(-along, rows, speed.T)
            step = (pull / information).clamp_(-half_bin, half_bin)
            costs = torch.addmm(table.square().sum(1) / 2, rows, table.T, alpha=-1)
            yield costs.addcmul_(step, pull.addcmul_(step, information, value=-0.5), value=-1), step.add_(centres)

    def place(self, coordinates: Tensor, log_pmf: Tensor) -> Tensor:
        """(rows,): each row's most probable angle, for `log_pmf` over the bins."""
        best = [angles.gather(1, (costs - log_pmf).argmin(1, keepdim=True)) for costs, angles in self.scan(coordinates)]
        return torch.cat(best)[:, 0].float()

    def variance(self, residuals: Tensor) -> Tensor:
        """(C, seen): the variance that `residuals` (rows, D) show in each mode, as `Whitening` takes it.

        Real data miss any model by more at low frequencies than their noise explains. A fit to few rows hides
        part of that, which the share of the rows' freedom that it has used gives back.
        """
        count, whitening, prior = len(residuals), self.model.whitening, self.model.prior
        variance = smooth(whitening.by_mode(residuals.square().mean(0)) * whitening.variance, 6)
        used, seen = count * prior.information / prior.curvature(count)[0], variance.shape[1]
        modes = (2 * seen * self.model.band.frequencies).round().long().clamp_max(seen - 1)
        leverage = smooth(variance.new_zeros(variance.shape).index_add_(1, modes, used), 6) / count
        return variance / (1 - leverage).clamp_min(0.2)

    def _information(self, derivative: Tensor, poses: Poses) -> Tensor:
        information = self.at(derivative, poses.angles[0]).square().sum(1)
        return information + 0.05 * information.mean() + 1


class _CompiledMisfit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tables: Tensor, poses: Tensor, rows: Tensor) -> Tensor:
        assert (len(tables), *rows.shape) == (*poses.shape, tables.shape[2]) and poses.dtype == rows.dtype
        lanes = min(torch.get_num_threads(), 1 + len(rows) // ROWS_PER_THREAD)
        costs, by_poses, by_tables = (
            rows.new_empty(len(rows)),
            rows.new_empty(poses.shape),
            rows.new_zeros(lanes, *tables.shape),
        )
        given = (each.contiguous() for each in (tables, poses, rows))
        JOINT.call("misfit", *given, costs, by_poses, by_tables, *by_tables.shape, len(rows))
        ctx.gradients = by_tables.sum(0), by_poses
        return costs.sum(dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return *(weight * gradient for gradient in ctx.gradients), None

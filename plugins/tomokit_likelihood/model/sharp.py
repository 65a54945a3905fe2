"""The likelihood with one angle for each projection, off the grid. It suits data with little noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from tomokit.numerics import histogram, shift
from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.priors import Prior
from tomokit_likelihood.model.warps import soft_directions, warp_waves

# Catmull-Rom weights of the four nearest templates, as polynomials in the fraction of a bin.
CUBIC = ((0, 1, 0, 0), (-0.5, 0, 0.5, 0), (1, -2.5, 2, -0.5), (-0.5, 1.5, -1.5, 0.5))
SAMPLES = 6  # Bins for each period in angle, so that this interpolation is as good as exact.
SCANNED_ROWS = 256
NUDGE = 0.1  # Pixels: the step of a finite difference.


class Sharp:
    """The rows in use as templates interpolated in angle and, if they have shifts, moved to first order."""

    def __init__(self, data: Observations, band: Band) -> None:
        self.band, self.rows = band, band.whiten(data.layers())
        self._cubic = torch.tensor(CUBIC, device=self.rows.device)
        self._taps = torch.arange(-1, 3, device=self.rows.device)
        # How whitened modes change as a projection moves by one pixel.
        columns, step = band.basis.flatten(1).T, torch.tensor(NUDGE, device=self.rows.device)
        self._derivative = (shift(columns, step) - shift(columns, -step)) @ columns.T / (2 * NUDGE)

    def table(self, coordinates: Tensor) -> Tensor:
        """(1, C, n) → (bins, D), over the whole turn."""
        even, odd = self.band.templates(coordinates)[0].chunk(2, dim=1)
        return torch.cat([torch.cat([even, odd], dim=1), torch.cat([even, -odd], dim=1)])

    def at(self, table: Tensor, angles: Tensor) -> Tensor:
        """(rows,) → (rows, D)."""
        position = angles * (len(table) / (2 * math.pi))
        below = position.detach().floor()
        weights = torch.linalg.vander(position - below, N=4) @ self._cubic
        return embedding_bag(
            (below.long()[:, None] + self._taps) % len(table), table, mode="sum", per_sample_weights=weights
        )

    def slope(self, table: Tensor) -> Tensor:
        """∂table/∂shift."""
        gains, layers = self.band.gains, len(self.band.prior)
        modes = (table * torch.where(gains > 0, 1 / gains, 0)).unflatten(1, (2, layers, -1)).transpose(1, 2).flatten(2)
        return (modes @ self._derivative).unflatten(2, (2, -1)).transpose(1, 2).flatten(1) * gains

    def speed(self, table: Tensor) -> Tensor:
        """∂table/∂θ."""
        return (table.roll(-1, 0) - table.roll(1, 0)) * (len(table) / (4 * math.pi))

    def residuals(self, coordinates: Tensor, poses: Poses) -> Tensor:
        """(rows, D)."""
        table = self.table(coordinates)
        residuals = self.rows - self.at(table, poses.angles[0])
        if poses.shifts is None:
            return residuals
        return residuals - poses.shifts[0, :, None] * self.at(self.slope(table), poses.angles[0])

    def fit(
        self, coordinates: Tensor, poses: Poses, evaluations: int, prior: Prior, held: bool = False
    ) -> tuple[Tensor, Poses, Tensor]:
        """Better coordinates (1, C, n) and, unless `held`, poses, and their cost, by L-BFGS on all together."""
        table, count = self.table(coordinates), len(self.rows)
        starts, curvatures = [coordinates.flatten(1), poses.angles], [prior.curvature(count).flatten()]
        curvatures.append(self._information(self.speed(table), poses))
        if poses.shifts is not None:
            starts.append(poses.shifts)
            curvatures.append(self._information(self.slope(table), poses))
        origin, scale = torch.cat(starts, dim=1), torch.cat(curvatures).rsqrt()
        counts = histogram(poses.angles, len(table)).view(2, -1).sum(0)
        images, mixtures = soft_directions(self.band, self.speed(table)[: len(counts)], counts)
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
            cost = self.residuals(image, placed).square().sum(1).sum(dtype=torch.float64) / 2 + prior(image)
            return cost.detach(), torch.autograd.grad(cost, point)[0]

        point, cost = minimise(objective, origin.new_zeros(1, len(scale) + len(soft)), evaluations)
        return *unpack(point), cost

    def statistics(self, coordinates: Tensor, poses: Poses) -> tuple[Tensor, Tensor]:
        """Sums (2, H, D) and counts (2, H) of two halves of the rows, each as it would be at its bin's centre."""
        width = 2 * math.pi / self.band.bins
        centres = (poses.angles[0] / width).round() * width
        rows = self.residuals(coordinates, poses) + self.at(self.table(coordinates), centres)
        sums, counts = zip(*(self.band.gather(rows[half::2], centres[half::2]) for half in range(2)), strict=True)
        return torch.stack(sums), torch.stack(counts)

    def scan(self, coordinates: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For some rows at a time, the least cost within each bin (rows, bins), and the angle that gives it.

        Within a bin the template moves along its tangent. Else, on clean data, the grid's coarseness would
        outweigh the small differences between the two sides of a nearly symmetric object.
        """
        table = self.table(coordinates).double()
        speed, half_bin = self.speed(table), math.pi / len(table)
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

    def _information(self, derivative: Tensor, poses: Poses) -> Tensor:
        information = self.at(derivative, poses.angles[0]).square().sum(1)
        return information + 0.05 * information.mean() + 1

"""Angles from an order, by the conditions of Helgason and Ludwig.

A projection's k-th moment is a trigonometric polynomial in θ, of degree k and of k's parity. That needs no
image, so Newton's method is cheap, and it undoes the smooth warp that leaves gradient methods crawling.
"""

import torch
from torch import Tensor

from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.warps import warp_waves

DEGREE = 6
WARP_HARMONICS = 8
WARPING_STEPS, FREE_STEPS = 12, 8
DAMPING = 1e-2


def consistent_angles(data: Observations, angles: Tensor) -> Tensor:
    """(rows,): `angles`, first warped and then moved one by one, to where the moments are most consistent."""
    device = angles.device
    positions = (torch.arange(data.width, device=device) - (data.width - 1) / 2) / (data.diameter / 2)
    degrees = torch.arange(1, DEGREE + 1, device=device)
    moments = (degrees[:, None] * positions.clamp(-1, 1).acos()).cos().double() @ data.layers()[:, 0].double().T
    warps = warp_waves(angles.double(), WARP_HARMONICS).T

    fit = _Fit(moments, angles.double())
    for steps, basis in ((WARPING_STEPS, warps), (FREE_STEPS, None)):
        damping = DAMPING
        for _ in range(steps):  # Levenberg and Marquardt's rule.
            step = fit.free_step(damping) if basis is None else fit.step_within(basis, damping)
            trial = _Fit(moments, fit.angles + step)
            fit, damping = (trial, damping / 4) if trial.cost < fit.cost else (fit, damping * 10)
    return fit.angles.float()


class _Fit:
    """The best polynomials for `moments` (DEGREE, rows), and Gauss-Newton steps that let them follow the angles."""

    def __init__(self, moments: Tensor, angles: Tensor) -> None:
        orders = torch.arange(DEGREE + 1, device=angles.device)
        allowed = ((orders <= orders[1:, None]) & ((orders + orders[1:, None]) % 2 == 0)).repeat(1, 2)[:, None]
        cos, sin = (angles[:, None] * orders).cos(), (angles[:, None] * orders).sin()
        design = torch.cat([cos, sin], dim=1) * allowed
        gram = design.mT @ design + 1e-6 * torch.eye(2 * len(orders), device=angles.device)
        polynomials = torch.linalg.solve(gram, design.mT @ moments[..., None])
        residuals = moments - (design @ polynomials)[..., 0]
        slopes = (torch.cat([-orders * sin, orders * cos], dim=1) @ polynomials)[..., 0]

        self.angles, self.cost = angles, float(residuals.square().sum())
        self.descent, self.curvature = (slopes * residuals).sum(0), slopes.square().sum(0) + 1e-12
        self.coupling, self.gram = (slopes[..., None] * design).transpose(0, 1).flatten(1), torch.block_diag(*gram)

    def step_within(self, basis: Tensor, damping: float) -> Tensor:
        coupling = basis.T @ self.coupling
        hessian = basis.T @ (self.curvature[:, None] * basis) - coupling @ torch.linalg.solve(self.gram, coupling.T)
        hessian.diagonal().add_(damping * DAMPING * self.curvature.sum())
        return basis @ torch.linalg.solve(hessian, basis.T @ self.descent)

    def free_step(self, damping: float) -> Tensor:
        curvature = self.curvature + damping * self.curvature.mean()
        scaled = self.coupling / curvature[:, None]
        polynomials = torch.linalg.solve(self.gram - self.coupling.T @ scaled, scaled.T @ self.descent)
        return self.descent / curvature + scaled @ polynomials

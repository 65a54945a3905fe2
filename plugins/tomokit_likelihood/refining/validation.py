"""Choosing the image's prior on held-out projections."""

import math

import torch
from torch import Tensor

from tomokit_likelihood.model.band import Band
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.priors import VISIBLE_NOISE, ImagePrior, Prior

STEPS = 25
FEW_VIEWS = 3  # For each pixel of the width.


def validated_prior(band: Band, coordinates: Tensor, sums: Tensor, counts: Tensor) -> ImagePrior | None:
    """The prior that two halves' statistics favour, or None where the data need no help."""
    count = float(counts.sum())
    noise = math.sqrt(float(band.variance.median()) / count)
    if len(band.prior) > 1 or (noise < VISIBLE_NOISE and count > FEW_VIEWS * len(band.basis)):
        return None
    return choose_prior(band, max(noise, VISIBLE_NOISE), coordinates, sums, counts)


def choose_prior(band: Band, noise: float, coordinates: Tensor, sums: Tensor, counts: Tensor) -> ImagePrior:
    """The prior under which the first half of the data best predicts the second.

    `sums` (2, H, D) and `counts` (2, H) are the halves' statistics, and `coordinates` (1, 1, n) a fit to both.
    """
    priors = ImagePrior.candidates(band, coordinates, noise)
    fits = fit_statistics(band, coordinates.expand(len(priors.weights), -1, -1), sums[0], counts[0], priors, STEPS)
    # Weighted by frequency, the error in the projections is that in the image.
    ramp = band.by_parity(torch.arange(1, len(band.basis) + 1, device=fits.device)).flatten()
    errors = (_misfit(band.templates(fits), sums[1], counts[1]) * ramp).sum(1)
    return ImagePrior(band, noise, priors.weights[errors.argmin()[None]])


def fit_statistics(band: Band, start: Tensor, sums: Tensor, counts: Tensor, prior: Prior, steps: int) -> Tensor:
    """The M-step under any prior: coordinates (S, C, n) for `sums` (H, D) of `counts` (H,) rows each."""
    scale = prior.curvature(float(counts.sum())).rsqrt()

    @torch.enable_grad()
    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        coordinates = point.view_as(start) * scale
        costs = _misfit(band.templates(coordinates), sums, counts).sum(1) / 2 + prior(coordinates)
        return costs.detach(), torch.autograd.grad(costs.sum(), point)[0]

    return minimise(objective, (start / scale).flatten(1), steps)[0].view_as(start) * scale


def _misfit(templates: Tensor, sums: Tensor, counts: Tensor) -> Tensor:
    """(S, D): the squared distance of the rows from their templates, less what no template could change."""
    return counts @ (templates - sums / counts.clamp_min(1e-6)[:, None]).square()

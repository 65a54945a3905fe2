"""Choosing the image's prior on held-out projections."""

import torch
from torch import Tensor

from tomokit_likelihood.model.edge_prior import VISIBLE_NOISE, ImagePrior
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.least_squares import descend, squared_errors

STEPS = 25
FEW_VIEWS = 3  # For each pixel of the width.


def validated_prior(model: ForwardModel, coordinates: Tensor, sums: Tensor, counts: Tensor) -> ImagePrior | None:
    """The prior that two halves' statistics favour, or None where the data need no help."""
    count = float(counts.sum())
    noise = model.pixel_noise(count)
    if model.whitening.layers > 1 or (noise < VISIBLE_NOISE and count > FEW_VIEWS * model.problem.layers.shape[-1]):
        return None
    return choose_prior(model, max(noise, VISIBLE_NOISE), coordinates, sums, counts)


def choose_prior(model: ForwardModel, noise: float, coordinates: Tensor, sums: Tensor, counts: Tensor) -> ImagePrior:
    """The prior under which the first half of the data best predicts the second.

    `sums` (2, V, D) and `counts` (2, V) are the halves' statistics, and `coordinates` (1, 1, n) a fit to both.
    """
    priors = ImagePrior.candidates(model, coordinates, noise)
    fits = descend(model, coordinates.expand(len(priors.weights), -1, -1), sums[0], counts[0], priors, STEPS)
    # Weighted by frequency, the error in the projections is that in the image.
    ramp = model.whitening.by_parity(
        torch.arange(1, len(model.whitening.spectrum) + 1, device=fits.device) * model.whitening.spectrum
    ).flatten()
    errors = (squared_errors(model.templates(fits), sums[1], counts[1]) * ramp).sum(1)
    return ImagePrior(model, noise, priors.weights[errors.argmin()[None]])

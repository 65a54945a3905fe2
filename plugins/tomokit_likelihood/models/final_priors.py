"""The prior of the last fits: the user's, or else the built-in one that best predicts held-out rows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import tomokit
from tomokit_likelihood.models.edge_prior import VISIBLE_NOISE, ImagePrior, is_positive, negative_penalty
from tomokit_likelihood.models.images import descend, squared_errors
from tomokit_likelihood.models.templates import Penalty, Templates

VALIDATING_STEPS = 25
FEW_VIEWS = 3  # For each pixel of the width.
# A denoiser's penalty is quadratic, so a few steps reach its minimum. It is the renewals that take it further.
ROUND, LEAST_ROUNDS = 6, 8
PROBE = 0.2  # The size of the change that measures a penalty's curvature, in units of the noise.
RINGS = 8


def validated_prior(model: Templates, coordinates: Tensor, sums: Tensor, counts: Tensor) -> ImagePrior | None:
    """The prior under which the first half of the data best predicts the second, or None where they need no help.

    `sums` (2, V, D) and `counts` (2, V) are the halves' statistics, and `coordinates` (1, 1, n) a fit to both.
    """
    count = float(counts.sum())
    noise = model.pixel_noise(count)
    if model.whitening.layers > 1 or (noise < VISIBLE_NOISE and count > FEW_VIEWS * model.problem.layers.shape[-1]):
        return None
    priors = ImagePrior.candidates(model, coordinates, max(noise, VISIBLE_NOISE))
    fits = descend(model, coordinates.expand(len(priors.weights), -1, -1), sums[0], counts[0], priors, VALIDATING_STEPS)
    # Weighted by frequency, the error in the projections is that in the image.
    ramp = model.whitening.by_parity(
        torch.arange(1, len(model.whitening.spectrum) + 1, device=fits.device) * model.whitening.spectrum
    ).flatten()
    errors = (squared_errors(model(fits), sums[1], counts[1]) * ramp).sum(1)
    return replace(priors, weights=priors.weights[errors.argmin()[None]])


@dataclass(frozen=True)
class GivenPrior:
    """A prior part, for the image of one layer that `model` describes."""

    part: tomokit.Prior
    model: Templates
    noise: float
    positive: bool


def given_prior(model: Templates, spectra: Tensor, count: float, edges: bool) -> GivenPrior | None:
    """For an image (1, 1, N) of so many rows. A stack's layers are mixtures of slices, which no prior describes."""
    if model.problem.prior is None or model.whitening.layers > 1:
        return None
    noise = max(model.pixel_noise(count), VISIBLE_NOISE)
    positive = edges and is_positive(model.band.render(model.band.coordinates(spectra)), noise)
    return GivenPrior(model.problem.prior, model, noise, positive)


def rounds(prior: Penalty | GivenPrior, steps: int) -> list[int]:
    """The steps of each round of a fit. Before each one, the prior is taken anew `near` the image."""
    if isinstance(prior, GivenPrior) and prior.part.is_denoiser:
        return [ROUND] * max(LEAST_ROUNDS, math.ceil(steps / ROUND))
    return [steps]


def near(prior: Penalty | GivenPrior, coordinates: Tensor) -> Penalty:
    """What to minimise in a round that starts at `coordinates` (1, 1, n)."""
    return _LocalPrior(prior, coordinates) if isinstance(prior, GivenPrior) else prior


def descend_in_rounds(
    model: Templates, coordinates: Tensor, sums: Tensor, counts: Tensor, prior: Penalty | GivenPrior, steps: int
) -> Tensor:
    for some in rounds(prior, steps):
        coordinates = descend(model, coordinates, sums, counts, near(prior, coordinates), some)
    return coordinates


class _LocalPrior:
    def __init__(self, given: GivenPrior, coordinates: Tensor) -> None:
        self.given, self.band = given, given.model.band
        self.penalty = given.part.penalty_near(self.band.render(coordinates), given.noise)
        self.stiffness = self._stiffness(coordinates)

    def __call__(self, coordinates: Tensor) -> Tensor:
        images = self.band.render(coordinates)
        return self.penalty(images) + self.given.positive * negative_penalty(images / self.given.noise)

    def curvature(self, count: float) -> Tensor:
        return (count * self.given.model.prior.information + self.stiffness)[None]

    @torch.enable_grad()
    def _stiffness(self, coordinates: Tensor) -> Tensor:
        """(n,): the penalty's mean curvature in each ring of frequencies, from its slope after a ragged change."""
        frequencies = self.band.frequencies
        signs = 1 - 2 * (torch.arange(len(frequencies), device=frequencies.device).square() % 8191 % 2)
        change = PROBE * self.given.noise * signs
        points = [(coordinates.detach() + side * change).requires_grad_() for side in (1, -1)]
        above, below = (torch.autograd.grad(self.penalty(self.band.render(x)).sum(), x)[0] for x in points)
        rings = (frequencies / frequencies.max() * (RINGS - 1)).round().long()
        members = (rings == torch.arange(RINGS, device=rings.device)[:, None]).float()
        return (members @ ((above - below)[0, 0] / (2 * change)) / members.sum(1).clamp_min(1)).clamp_min(0)[rings]

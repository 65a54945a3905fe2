"""The user's prior, which takes the place of the validated one in the last fits."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import tomokit
from tomokit_likelihood.model.edge_prior import VISIBLE_NOISE, is_positive, negative_penalty
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.least_squares import descend
from tomokit_likelihood.model.priors import Penalty
from tomokit_likelihood.options import MarchOptions

# A denoiser's penalty is quadratic, so a few steps reach its minimum. It is the renewals that take it further.
ROUND, LEAST_ROUNDS = 6, 8
PROBE = 0.2  # The size of the change that measures a penalty's curvature, in units of the noise.
RINGS = 8


@dataclass(frozen=True)
class GivenPrior:
    """A prior part, for the image of one layer that `model` describes."""

    part: tomokit.Prior
    model: ForwardModel
    noise: float
    positive: bool


def given_prior(model: ForwardModel, spectra: Tensor, count: float, options: MarchOptions) -> GivenPrior | None:
    """For an image (1, 1, N) of so many rows. A stack's layers are mixtures of slices, which no prior describes."""
    if model.problem.prior is None or model.whitening.layers > 1:
        return None
    noise = max(model.pixel_noise(count), VISIBLE_NOISE)
    positive = options.edges and is_positive(model.band.render(model.band.coordinates(spectra)), noise)
    return GivenPrior(model.problem.prior, model, noise, positive)


def stack_notes(problem: tomokit.Problem) -> tuple[tomokit.Finding, ...]:
    """Says where `given_prior` does not apply."""
    if problem.prior is None or (problem.stack is None and problem.layers.shape[1] == 1):
        return ()
    reason = "The prior shapes the slices of the volume. The angles of a stack are found without it."
    return (tomokit.Finding("reliable", reason),)


def rounds(prior: Penalty | GivenPrior, steps: int) -> list[int]:
    """The steps of each round of a fit. Before each one, the prior is taken anew `near` the image."""
    if isinstance(prior, GivenPrior) and prior.part.is_denoiser:
        return [ROUND] * max(LEAST_ROUNDS, math.ceil(steps / ROUND))
    return [steps]


def near(prior: Penalty | GivenPrior, coordinates: Tensor) -> Penalty:
    """What to minimise in a round that starts at `coordinates` (1, 1, n)."""
    return _LocalPrior(prior, coordinates) if isinstance(prior, GivenPrior) else prior


def descend_in_rounds(
    model: ForwardModel, coordinates: Tensor, sums: Tensor, counts: Tensor, prior: Penalty | GivenPrior, steps: int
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

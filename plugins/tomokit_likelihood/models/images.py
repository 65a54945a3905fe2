"""The M-step for many candidates: the most probable images for rows whose poses, or their posteriors, are held."""

import torch
from torch import Tensor

from tomokit.numerics import conjugate_gradients
from tomokit_likelihood.engine.lbfgs import minimise
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.templates import Penalty, Templates

STEPS = 20


def solve(
    model: Templates,
    sums: Tensor,
    counts: Tensor,
    start: Tensor | None = None,
    steps: int = STEPS,
    about: Tensor | None = None,
) -> Tensor:
    """(S, C, n) under the Gaussian prior, for `sums` (S, V, D) of `counts` (S, V) rows each.

    It is one Gauss-Newton step from `start`, or from the prior's centre, and so exact for a linear instrument.
    Any other is linearised `about` some image, by default the start.
    """
    prior = model.prior
    start = prior.centre[None] if start is None else start
    jacobian = model.jacobian(start if about is None else about)
    templates = model(start) if about is None else model(about) + jacobian(start - about)
    descent = jacobian.T(sums - counts[..., None] * templates) - (start - prior.centre) / prior.variance
    curvature = (counts.sum(1)[:, None, None] * prior.information + 1 / prior.variance).flatten(1)

    def normal(flat: Tensor) -> Tensor:
        change = flat.view_as(descent)
        return (jacobian.T(counts[..., None] * jacobian(change)) + change / prior.variance).flatten(1)

    return start + conjugate_gradients(normal, descent.flatten(1), None, steps, lambda r: r / curvature).view_as(
        descent
    )


def from_angles(data: Observations, model: Templates, angles: Tensor) -> Candidates:
    """The images that explain the rows in use at each of the sets of `angles` (S, rows)."""
    rows = model.whitening(data.layers())
    sums, counts = (torch.stack(part) for part in zip(*(model.turn.gather(rows, each) for each in angles), strict=True))
    return Candidates.of(model.band.spectra(solve(model.steady, sums, counts)))


def descend(model: Templates, start: Tensor, sums: Tensor, counts: Tensor, prior: Penalty, steps: int) -> Tensor:
    """(S, C, n) under any `prior`, by L-BFGS, for `sums` (V, D) of `counts` (V,) rows each."""
    scale = prior.curvature(float(counts.sum())).rsqrt()

    @torch.enable_grad()
    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        coordinates = point.view_as(start) * scale
        costs = squared_errors(model(coordinates), sums, counts).sum(1) / 2 + prior(coordinates)
        return costs.detach(), torch.autograd.grad(costs.sum(), point)[0]

    return minimise(objective, (start / scale).flatten(1), steps)[0].view_as(start) * scale


def squared_errors(templates: Tensor, sums: Tensor, counts: Tensor) -> Tensor:
    """(S, D): the squared distance of the rows from their templates, less what no template could change."""
    return counts @ (templates - sums / counts.clamp_min(1e-6)[:, None]).square()

"""The M-step: the most probable image for rows whose poses, or their posteriors, are held."""

from collections.abc import Callable

import torch
from torch import Tensor

from tomokit import Operator
from tomokit.numerics import conjugate_gradients
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.priors import GaussianPrior, Penalty

STEPS = 20


def solve(model: ForwardModel, sums: Tensor, counts: Tensor, start: Tensor | None = None, steps: int = STEPS) -> Tensor:
    """(S, C, n) under the Gaussian prior, for `sums` (S, V, D) of `counts` (S, V) rows each.

    It is one Gauss-Newton step from `start`, or from the prior's centre, and so exact for a linear instrument.
    """
    prior = model.prior
    start = prior.centre[None] if start is None else start
    jacobian = model.jacobian(start)
    descent = jacobian.T(sums - counts[..., None] * model.templates(start)) - (start - prior.centre) / prior.variance
    return start + solve_normal(jacobian, prior, descent, counts, steps)


def solve_normal(
    jacobian: Operator,
    prior: GaussianPrior,
    target: Tensor,
    counts: Tensor,
    steps: int,
    projection: Callable[[Tensor], Tensor] = lambda templates: templates,
) -> Tensor:
    """(S, C, n): the change of coordinates that the normal matrix takes to `target`, for `counts` (S or 1, V).

    A `projection` takes from the templates whatever free poses could make up for.
    """
    curvature = (counts.sum(1)[:, None, None] * prior.information + 1 / prior.variance).flatten(1)

    def normal(flat: Tensor) -> Tensor:
        change = flat.view_as(target)
        return (jacobian.T(counts[..., None] * projection(jacobian(change))) + change / prior.variance).flatten(1)

    flat = target.flatten(1)
    return conjugate_gradients(normal, flat, None, steps, lambda r: r / curvature).view_as(target)


def descend(model: ForwardModel, start: Tensor, sums: Tensor, counts: Tensor, prior: Penalty, steps: int) -> Tensor:
    """(S, C, n) under any `prior`, by L-BFGS, for `sums` (V, D) of `counts` (V,) rows each."""
    scale = prior.curvature(float(counts.sum())).rsqrt()

    @torch.enable_grad()
    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        coordinates = point.view_as(start) * scale
        costs = squared_errors(model.templates(coordinates), sums, counts).sum(1) / 2 + prior(coordinates)
        return costs.detach(), torch.autograd.grad(costs.sum(), point)[0]

    return minimise(objective, (start / scale).flatten(1), steps)[0].view_as(start) * scale


def squared_errors(templates: Tensor, sums: Tensor, counts: Tensor) -> Tensor:
    """(S, D): the squared distance of the rows from their templates, less what no template could change."""
    return counts @ (templates - sums / counts.clamp_min(1e-6)[:, None]).square()

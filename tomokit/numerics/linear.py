"""Iterative linear algebra."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradients(
    matrix: Callable[[Tensor], Tensor],
    target: Tensor,
    start: Tensor | None,
    iterations: int,
    preconditioner: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> Tensor:
    """Solve matrix(x) = target for a symmetric positive `matrix`, one system for each row of (..., N).

    It runs a fixed number of steps, so that it never waits for the device. A `start` of None is zero.
    """

    def ratio(above: Tensor, below: Tensor) -> Tensor:
        return torch.where(below > 0, above / below, 0)

    solution, residual = (torch.zeros_like(target), target) if start is None else (start, target - matrix(start))
    direction = preconditioner(residual)
    energy = (residual * direction).sum(-1, keepdim=True)
    for _ in range(iterations):
        product = matrix(direction)
        step = ratio(energy, (direction * product).sum(-1, keepdim=True))
        solution, residual = solution + step * direction, residual - step * product
        descent = preconditioner(residual)
        previous, energy = energy, (residual * descent).sum(-1, keepdim=True)
        direction = descent + ratio(energy, previous) * direction
    return solution

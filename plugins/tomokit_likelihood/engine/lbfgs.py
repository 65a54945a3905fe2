"""L-BFGS on a batch of independent problems."""

from collections.abc import Callable

import torch
from torch import Tensor

from tomokit_likelihood.compiled import LBFGS

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Points (S, N) → their values (S,) and gradients (S, N)."""

MEMORY = 24
SUFFICIENT_DECREASE = 1e-4
BACKTRACK = 0.3
ROUND = 5  # Steps between comparisons.


def minimise(objective: Objective, point: Tensor, evaluations: int, tolerance: float = 0.0) -> tuple[Tensor, Tensor]:
    """The best points and values after so many evaluations. Scale the variables to a curvature near 1.

    There is no inner line search: a problem whose step fails tries a shorter one while the others move
    on. So the batch stays in step, and nothing waits for the device.

    With a `tolerance` the problems are rivals, and every few steps they are compared. The fit ends once each has
    either gained less than that, or falls too slowly to catch up with the best.
    """
    value, gradient = objective(point)
    batch, earlier = len(point), value
    steps, changes = point.new_zeros(2, batch, MEMORY, point.shape[1])
    length, scale = point.new_ones(2, batch, 1)
    for iteration in range(evaluations):
        step = -length * _inverse_hessian_times(gradient, steps, changes, scale, iteration)
        trial_value, trial_gradient = objective(trial := point + step)
        accepted = (trial_value <= value + SUFFICIENT_DECREASE * (step * gradient).sum(1))[:, None]
        change = trial_gradient - gradient
        curvature = (step * change).sum(1, keepdim=True)
        usable = accepted & (curvature > 0)
        steps[:, iteration % MEMORY] = torch.where(usable, step, 0)
        changes[:, iteration % MEMORY] = torch.where(usable, change, 0)
        scale = torch.where(usable, curvature / change.square().sum(1, keepdim=True), scale)
        # Where the function curves downwards there is nothing to learn, but a longer step will pay.
        length = torch.where(accepted, torch.where(usable, 1, 2 * length), BACKTRACK * length)
        point = torch.where(accepted, trial, point)
        gradient = torch.where(accepted, trial_gradient, gradient)
        value = torch.where(accepted[:, 0], trial_value, value)
        if tolerance and (iteration + 1) % ROUND == 0:
            gains, rounds_left = earlier - value, (evaluations - iteration) / ROUND
            # One that has only backtracked has not begun.
            settled = (gains < tolerance) & ((gains > 0) | (iteration > ROUND))
            if (settled | (gains * rounds_left < value - value.min())).all():
                break
            earlier = value
    return point, value


def _inverse_hessian_times(gradient: Tensor, steps: Tensor, changes: Tensor, scale: Tensor, filled: int) -> Tensor:
    """The two-loop recursion, with so many slots of the ring `filled`. In torch, each loop is a triangular solve."""
    if LBFGS.serves(gradient) and steps.dtype == gradient.dtype:
        direction = gradient.clone(memory_format=torch.contiguous_format)
        LBFGS.call("inverse_hessian_times", direction, steps, changes, scale, *steps.shape, filled)
        return direction
    age = torch.arange(MEMORY, device=gradient.device).roll(filled % MEMORY)
    order = age.argsort()
    products = (steps @ changes.mT)[:, order][:, :, order]
    diagonal = products.diagonal(dim1=1, dim2=2)
    upper = products + torch.diag_embed((diagonal == 0).float())  # An empty slot contributes nothing.
    first = torch.linalg.solve_triangular(upper, (gradient[:, None] @ steps.mT).mT[:, order], upper=True)
    direction = scale[:, None] * (gradient[:, None] - first[:, age].mT @ changes)
    target = diagonal[..., None] * first - (direction @ changes.mT).mT[:, order]
    second = torch.linalg.solve_triangular(upper.mT, target, upper=False)
    return (direction + second[:, age].mT @ steps)[:, 0]

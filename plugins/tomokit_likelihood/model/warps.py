"""The softest directions of the likelihood: the angles warp smoothly, and the image follows them."""

import torch
from torch import Tensor

from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.least_squares import solve_normal

HARMONICS = 5
FOLLOWING_STEPS = 5


def warp_waves(angles: Tensor, harmonics: int = HARMONICS) -> Tensor:
    """(2·harmonics, ...): smooth changes of `angles` that keep opposite views opposite."""
    orders = torch.arange(1, harmonics + 1, device=angles.device).view(-1, *[1] * angles.ndim)
    return torch.cat([(2 * orders * angles).cos() / orders, (2 * orders * angles).sin() / orders])


def soft_directions(model: ForwardModel, coordinates: Tensor, speed: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Changes of the coordinates (W, C, n), and the mixtures (W, W) of `warp_waves` that go with them.

    `speed` (V, D) is ∂templates/∂θ and `counts` (V,) their rows. The cost has unit curvature along each direction.
    """
    waves, jacobian = warp_waves(model.turn.angles), model.jacobian(coordinates)
    moved = waves[..., None] * speed
    following = solve_normal(jacobian, model.prior, jacobian.T(-counts[:, None] * moved), counts[None], FOLLOWING_STEPS)
    left = (counts[:, None].sqrt() * (moved + jacobian(following))).flatten(1)
    strain = torch.cat([left, (following / model.prior.variance.sqrt()).flatten(1)], dim=1).double()
    factor = torch.linalg.cholesky_ex(strain @ strain.T + 10 * torch.eye(len(waves), device=speed.device)).L
    mixtures = torch.linalg.inv_ex(factor).inverse.float()
    return (mixtures @ following.flatten(1)).view_as(following), mixtures

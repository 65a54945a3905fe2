"""A smooth density from counts, with as much detail as the counts can bear."""

import math

import torch
from torch import Tensor

NEWTON_STEPS = 12
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.0)

# Candidate priors: parameter (a_h, b_h) is normal with this deviation up to this harmonic, and zero beyond.
# Short series suit smooth densities; wide priors, peaks and gaps.
PRIORS = ((1e-3, 1), (0.5, 1), (0.5, 2), (0.5, 3), (0.5, 4), (0.5, 6), (0.5, 10), (0.5, math.inf), (3.0, math.inf))
EXCLUDED = 1e-5


def fourier_basis(harmonics: int, bins: int, device: torch.device) -> Tensor:
    """(2·harmonics, bins): cos(hθ)/h and sin(hθ)/h in turn. Harmonics that the bins cannot hold are zero."""
    orders = torch.arange(1, harmonics + 1, device=device)[:, None]
    phases = orders * torch.arange(bins, device=device) * (2 * math.pi / bins)
    return (torch.stack([phases.cos(), phases.sin()], dim=1) * ((2 * orders < bins) / orders)[:, None]).flatten(0, 1)


def fit_log_density(counts: Tensor, basis: Tensor) -> Tensor:
    """Parameters (..., P) of softmax(parameters @ basis) for `counts` (..., bins).

    Each candidate prior's most probable parameters are found by Newton's method, and then averaged by the
    Laplace approximation to their evidence.
    """
    harmonic = torch.arange(len(basis), device=basis.device) // 2 + 1
    deviations = torch.stack([torch.where(harmonic <= last, spread, EXCLUDED) for spread, last in PRIORS]).double()
    features = deviations[..., None] * basis  # In these units every prior is a standard normal.
    counts = counts.double()[..., None, None, :]
    total = counts.sum(-1, keepdim=True)
    identity = torch.eye(len(basis), device=basis.device)

    def cost(trials: Tensor) -> Tensor:
        return trials.square().sum(-1) / 2 - (counts * (trials @ features).log_softmax(-1)).sum(-1)

    fits = features.new_zeros((*counts.shape[:-3], len(PRIORS), 1, len(basis)))
    for _ in range(NEWTON_STEPS):
        pmf = (fits @ features).softmax(-1)
        centred = features - (features * pmf).sum(-1, keepdim=True)
        factor = torch.linalg.cholesky_ex(identity + (total * pmf * centred) @ centred.mT).L
        newton = torch.cholesky_solve(((counts - total * pmf) @ features.mT - fits).mT, factor).mT
        trials = torch.cat([fits + length * newton for length in STEP_LENGTHS], dim=-2)
        fits = trials.take_along_dim(cost(trials).argmin(-1)[..., None, None], dim=-2)
    evidence = -cost(fits)[..., 0] - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return (evidence.softmax(-1)[..., None] * fits[..., 0, :] * deviations).sum(-2).float()

"""Angles and distributions on the circle."""

import math

import torch
from torch import Tensor


def wrap(angles: Tensor) -> Tensor:
    """The same angles in [−π, π)."""
    return (angles + math.pi) % (2 * math.pi) - math.pi


def equivalent_angles(angles: Tensor, order: int) -> Tensor:
    """(L,) → (order·L,): the angles, and then each further set from which an object of that order looks the same."""
    return (angles + torch.arange(order, device=angles.device)[:, None] * (2 * math.pi / order)).flatten()


def align_angles(angles: Tensor, reference: Tensor) -> tuple[int, float]:
    """The sign and offset for which sign·angles + offset has the least median distance from `reference`.

    Pairs with a NaN are ignored.
    """
    candidates = []
    for sign in (1, -1):
        gaps = reference - sign * angles
        # The mode, not the mean, so that a share of angles that are half a turn out does no harm.
        sector = (gaps[gaps.isfinite()] % (2 * math.pi) * (18 / math.pi)).long()
        offset = (sector.bincount(minlength=36).argmax() + 0.5) * (math.pi / 18)
        for _ in range(2):
            offset = offset + wrap(gaps - offset).nanmedian()
        candidates.append((float(wrap(gaps - offset).abs().nanmedian()), sign, float(offset)))
    return min(candidates)[1:]


def histogram(angles: Tensor, bins: int) -> Tensor:
    """(bins,): how many of the finite `angles` fall in each bin, where bin j is centred on 2πj/bins."""
    index = (angles.nan_to_num(0, 0, 0).flatten() * (bins / (2 * math.pi))).round().long() % bins
    return torch.zeros(bins, device=angles.device).index_add_(0, index, angles.isfinite().flatten().float())


def rebin_pmf(pmf: Tensor, bins: int, fold: bool = False) -> Tensor:
    """(..., J) → (..., bins): the mass of each new bin, where bin j is centred on j/J of the period.

    With `fold`, the new bins cover half the period, and the two halves are added.
    """
    if fold:
        return rebin_pmf(pmf, 2 * bins).unflatten(-1, (2, bins)).sum(-2)
    old = pmf.shape[-1]
    edges = (torch.arange(bins + 1, device=pmf.device, dtype=torch.float64) - 0.5) * (old / bins) + 0.5
    mass = pmf.double()
    whole = edges.floor().long()
    index, turns = whole % old, whole.div(old, rounding_mode="floor")
    below = (mass.cumsum(-1) - mass)[..., index] + turns * mass.sum(-1, keepdim=True)
    return (below + (edges - whole) * mass[..., index]).diff().clamp_min(0).to(pmf.dtype)

"""Any projector's parallel projections, rebinned to an instrument's rays."""

import math
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from tomokit.interfaces.instrument import Instrument
from tomokit.interfaces.projector import Operator, Projector
from tomokit.numerics import cubic_taps

OVERSAMPLING, MOST_OVERSAMPLED = 3, 1200
"""Views off the table's grid are interpolated, so the table is this much finer, up to so many steps."""

UNLIKE = 0.015
"""Views that differ by more than this share were not taken along the same rays."""

_probes: WeakKeyDictionary[Projector, Tensor] = WeakKeyDictionary()


def ray_transform(projector: Projector, instrument: Instrument, angles: Tensor, band_limit: float | None) -> Operator:
    """(..., N) → (..., J, size), for the projections at `angles` (J,)."""
    width, count, device = projector.representation.size, len(angles), angles.device
    if instrument.is_parallel(width):
        return projector.at(angles, band_limit)
    needed = 2 * math.pi * min(band_limit or 0.5, 0.5) * width + 4
    if count % 2 == 0 and (angles - _turn(count, device)).abs().max() < 1e-5:
        bins, sampling = count * math.ceil(needed / count), None
    else:
        bins = 64 * math.ceil(max(needed, min(OVERSAMPLING * needed, MOST_OVERSAMPLED)) / 64)
        sampling = cubic_taps(angles.detach(), bins)
    half, rebin = projector.at(_turn(bins, device)[: bins // 2], band_limit), instrument.rebinning(width, bins, device)

    def forward(coefficients: Tensor) -> Tensor:
        views = half.forward(coefficients)
        table = rebin.forward(torch.cat([views, views.flip(-1)], dim=-2))
        if sampling is None:
            return table[..., :: bins // count, :].contiguous()
        return (table[..., sampling[0], :] * sampling[1][..., None]).sum(-2)

    def adjoint(projections: Tensor) -> Tensor:
        table = projections.new_zeros(*projections.shape[:-2], bins, width)
        if sampling is None:
            table[..., :: bins // count, :] = projections
        else:
            shares = projections[..., None, :] * sampling[1][..., None]
            table.index_add_(-2, sampling[0].flatten(), shares.flatten(-3, -2))
        front, back = rebin.adjoint(table).chunk(2, dim=-2)
        return half.adjoint(front + back.flip(-1))

    return Operator(forward, adjoint)


def is_mirrored(projector: Projector) -> bool:
    """Whether the projection at θ + π is the mirror image of the one at θ, as it is for parallel rays."""
    views = _probe(projector)
    return bool((views[::2] - views[1::2].flip(1)).norm() <= UNLIKE * views[::2].norm())


def are_alike(projector: Projector, other: Projector) -> bool:
    """Whether two projectors of one representation differ by no more than their discretisation."""
    return bool((_probe(projector) - _probe(other)).norm() <= UNLIKE * _probe(other).norm())


def _probe(projector: Projector) -> Tensor:
    """(4, size): two projections of a blob off the centre, each followed by the opposite one."""
    if projector not in _probes:
        basis = projector.representation
        axis = (torch.arange(basis.size, device=basis.device) - (basis.size - 1) / 2) / basis.size
        blob = (-((axis - 0.22).square() + (axis[:, None] + 0.12).square()) / (0.01 + 4 / basis.size**2)).exp()
        angles = torch.tensor([0.4, 0.4 + math.pi, 1.9, 1.9 + math.pi], device=basis.device)
        _probes[projector] = projector.at(angles)(basis.analyze(blob))
    return _probes[projector]


def _turn(bins: int, device: torch.device) -> Tensor:
    return torch.arange(bins, device=device) * (2 * math.pi / bins)

"""Band-limited shifts and changes of sampling along the last axis."""

import math

import torch
from torch import Tensor

FINER = 4
"""On a grid this many times as fine, cubic interpolation errs by less than 1% at any frequency."""


def shift(signals: Tensor, amounts: Tensor) -> Tensor:
    """Move `signals` (..., n) towards higher indices by `amounts` (...) samples, wrapping round."""
    width = signals.shape[-1]
    period = width | 1  # An odd period has no Nyquist term, whose shift would be ambiguous.
    omega = torch.arange(period // 2 + 1, device=signals.device) * (2 * math.pi / period)
    phase = -amounts[..., None].to(signals.dtype) * omega
    spectrum = torch.fft.rfft(signals, period) * torch.complex(phase.cos(), phase.sin())
    return torch.fft.irfft(spectrum, period)[..., :width]


def cosine_basis(width: int, device: torch.device) -> Tensor:
    """(width, width), orthonormal. Column m has m/(2·width) cycles per sample, and parity (−1)^m."""
    index = torch.arange(width, device=device, dtype=torch.float64)
    basis = torch.cos(math.pi / width * (index[:, None] + 0.5) * index)
    return (basis / basis.norm(dim=0)).float()


def resample(signals: Tensor, width: int) -> Tensor:
    """(..., n) → (..., width) over the same extent and about the same centre, keeping the values' scale.

    Frequencies that the coarser grid cannot hold are dropped, so white noise stays white when binning.
    """
    old = signals.shape[-1]
    if width == old:
        return signals
    orders = torch.arange(min(old, width), device=signals.device, dtype=torch.float64)

    def cosines(count: int) -> Tensor:
        centres = (torch.arange(count, device=signals.device, dtype=torch.float64) + 0.5) / count
        return torch.cos(math.pi * orders[:, None] * centres)

    weights = (orders > 0)[:, None] + 1.0
    return signals @ (cosines(old).T @ (weights * cosines(width)) / old).to(signals.dtype)


def unmagnified(signals: Tensor, scales: Tensor, centres: Tensor | float = 0.0) -> Tensor:
    """`signals` (L, any, n) as they were before each was magnified by its scale (L,), about its centre (L,).

    The centres count from the middle. The signals' cosine series is read at the magnified places.
    """
    width, device = signals.shape[-1], signals.device
    centres = torch.as_tensor(centres, device=device).expand(len(signals))[:, None]
    places = centres + scales[:, None] * (torch.arange(width, device=device) - (width - 1) / 2 - centres)
    places = FINER * (places + width / 2) - 0.5
    below = places.floor()
    t, fine = (places - below)[:, None], resample(signals, FINER * width)
    cubic = (-t * (1 - t) * (2 - t) / 6, (1 - t * t) * (2 - t) / 2, t * (1 + t) * (2 - t) / 2, -t * (1 - t * t) / 6)
    taps = ((below.long() + tap).clamp(0, FINER * width - 1)[:, None].expand_as(signals) for tap in range(-1, 3))
    return torch.stack([weight * fine.gather(2, tap) for weight, tap in zip(cubic, taps, strict=True)]).sum(0)

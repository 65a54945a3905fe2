"""Band-limited shifts and changes of sampling along the last axis."""

import math

import torch
from torch import Tensor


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

"""Principal components with a Wiener filter, after Singer and Wu (2013)."""

import math

import torch
from torch import Tensor

from tomokit_graph.features import Features

TRACY_WIDOM = 2.02
"""The 99th percentile of the largest eigenvalue of pure noise, in the standard units of its law."""

MOST_COMPONENTS = 32
"""Of each parity. Finer detail slows the search and does not change which views are near each other."""


def principal_features(layers: Tensor, sigma: float) -> Features:
    """The filtered components of (L, C, size) and its reversed copy, whose covariance splits by parity."""
    half = layers.shape[-1] // 2
    left, right = layers[..., :half], layers[..., -half:].flip(-1)
    even = torch.cat([(left + right) / math.sqrt(2), layers[..., half:-half]], -1).flatten(1)
    odd = ((left - right) / math.sqrt(2)).flatten(1)
    return Features(_filtered(even - even.mean(0), sigma), _filtered(odd, sigma))


def wiener_weights(eigenvalues: Tensor, sigma: float, count: int) -> Tensor:
    """A weight for each of the descending sample eigenvalues that stands out from the noise."""
    dimension, noise = len(eigenvalues), sigma**2
    rank = int((eigenvalues > noise * _noise_edge(count, dimension)).cumprod(0).sum())
    if sigma == 0:
        return torch.ones_like(eigenvalues[:rank])
    # Noise inflates a sample eigenvalue and tilts its eigenvector. Both are undone here.
    aspect = dimension / count
    excess = eigenvalues[:rank] / noise - 1 - aspect
    snr = (excess + (excess**2 - 4 * aspect).clamp_min(0).sqrt()) / 2
    kept = ((snr**2 - aspect) / (snr + aspect)).clamp_min(0)
    return kept / (1 + kept)


def _noise_edge(count: int, dimension: int) -> float:
    """The threshold of Kritchman and Nadler's test, for noise of unit variance."""
    rows, columns = math.sqrt(count - 0.5), math.sqrt(dimension - 0.5)
    spread = (rows + columns) * (1 / rows + 1 / columns) ** (1 / 3)
    return ((rows + columns) ** 2 + TRACY_WIDOM * spread) / count


def _filtered(centred: Tensor, sigma: float) -> Tensor:
    eigenvalues, eigenvectors = torch.linalg.eigh((centred.T @ centred).double() / len(centred))
    weights = wiener_weights(eigenvalues.flip(0), sigma, len(centred))[:MOST_COMPONENTS]
    return centred @ (eigenvectors.flip(1)[:, : len(weights)] * weights).float()

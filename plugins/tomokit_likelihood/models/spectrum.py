"""What the projections say about the image's power at each frequency, with no angles needed."""

import math

import torch
from torch import Tensor

from tomokit import Projector
from tomokit.numerics import conjugate_gradients, cosine_basis

SIGNIFICANCE = 3  # Standard errors by which a frequency's power must exceed the noise to be believed.
NOISE_SLACK = 1.2  # The noise's variance is known only to within this factor.
COARSEST = 8  # A gap among these modes does not end the spectrum: all views share their mass, and often their centre.
ROUND_STEPS = 12
DECAY = 3  # Beyond the last such frequency, power falls as frequency⁻³, as it does for sharp edges.


def interpolate(profile: Tensor, frequencies: Tensor) -> Tensor:
    """A `profile` (..., width) over the columns of the cosine basis, read at `frequencies` (N,)."""
    width = profile.shape[-1]
    position = (2 * width * frequencies).clamp(0, width - 1.001)
    below = position.long()
    return torch.lerp(profile[..., below], profile[..., below + 1], position - below)


def smooth(profile: Tensor, passes: int) -> Tensor:
    """Binomial smoothing along the last axis."""
    for _ in range(passes):
        padded = torch.cat([profile[..., :1], profile, profile[..., -1:]], dim=-1)
        profile = (padded[..., :-2] + 2 * profile + padded[..., 2:]) / 4
    return profile


def prior_variance(modes: Tensor, noise: Tensor, frequencies: Tensor) -> Tensor:
    """(C, N): the expected square of each spectral coordinate, from the data's cosine `modes` (L, C, width).

    `noise` (width,) is each mode's variance. By the slice theorem a projection's power at a frequency is the
    image's, averaged round that ring.
    """
    count, _, width = modes.shape
    power = smooth(torch.linalg.vector_norm(modes, dim=0).square() / count, 2) - noise
    floor = SIGNIFICANCE * noise * math.sqrt(0.5 / count) + 1e-12 * power.max()
    index = torch.arange(1, width + 1, device=modes.device)
    believed = ((power > floor) | (index <= COARSEST)).cumprod(-1).sum(-1, keepdim=True)
    tail = floor[believed - 1] * (believed / index) ** DECAY
    power = torch.where(index <= believed, power.maximum(floor), tail)
    # |F|² = width·power, shared among the π·(width/2)² coordinates in a unit area of frequency.
    return interpolate(power.log(), frequencies).exp() * (4 / (math.pi * width))


def model_error(variance: Tensor, noise: Tensor | float) -> Tensor:
    """The share of a residual `variance` that the `noise` cannot account for."""
    return (1 - NOISE_SLACK * noise / variance).clamp_min(0)


def data_curvature(frequencies: Tensor, width: int) -> Tensor:
    """(N,): ‖P_θ·u‖² of a spectral coordinate's function u, averaged over θ. It is the inverse of the ramp filter."""
    return 1 / (math.pi * frequencies + 1 / width)


def round_image(projector: Projector, profile: Tensor, noise: float) -> Tensor:
    """(C, N): the spectral coordinates of the image whose every view is `profile` (C, width), less its `noise`."""
    representation, width = projector.representation, profile.shape[-1]
    basis = cosine_basis(width, profile.device)
    modes = profile @ basis
    power = smooth(modes.square(), 4)
    profile = (modes * (1 - 2 * noise**2 / (power + 1e-20)).clamp_min(0)) @ basis.T
    views = math.ceil(math.pi * width / 2)
    project = projector.at(torch.arange(views, device=profile.device) * (math.pi / views))
    ramp = 1 / data_curvature(representation.frequencies, width)

    def back(projections: Tensor) -> Tensor:
        return representation.to_spectral(project.T(projections)) / views

    def normal(spectra: Tensor) -> Tensor:
        return back(project(representation.from_spectral(spectra))) + 1e-3 * spectra

    target = back(profile[:, None].expand(-1, views, -1).contiguous())
    return conjugate_gradients(normal, target, None, ROUND_STEPS, lambda residual: residual * ramp)

"""Projections that each lie off centre by their own amount."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood.model.misfit import ROWS_AT_ONCE, Misfit
from tomokit_likelihood.model.observations import SURVEYED, Observations

PRECISE = 0.25  # Pixels. A centroid with less noise than this is the best guess, as it has no bias.
UPSAMPLING = 4
MATCHING_PASSES = 2
NEGLIGIBLE = 0.05  # Pixels.
MOST_OFFSETS = 7  # On each side of zero.


def centred(data: Observations) -> Observations:
    """With each projection moved to the centre as well as can be done with no angles."""
    data, mass = replace(data, centring=None), float(data.mean[0].sum())
    positions = torch.arange(data.width, device=data.problem.device) - (data.width - 1) / 2
    if data.problem.sigma * float(positions.norm()) < PRECISE * abs(mass):
        centroids = data.problem.projections @ positions / mass
        return replace(data, centring=centroids.clamp(-data.width / 2, data.width / 2))
    for _ in range(MATCHING_PASSES):
        matches = [_match(rows, data.mean[0]) for rows in data.problem.projections.split(ROWS_AT_ONCE)]
        data = replace(data, centring=torch.cat(matches))
    return data


def _match(projections: Tensor, reference: Tensor) -> Tensor:
    period = projections.shape[1] | 1
    spectrum = torch.fft.rfft(projections, period) * torch.fft.rfft(reference, period).conj()
    peaks = torch.fft.irfft(spectrum, UPSAMPLING * period).argmax(1) / UPSAMPLING
    return (peaks + period / 2) % period - period / 2


def slipping(misfit: Misfit) -> bool:
    """Whether the rows lie further from their templates' centres than noise explains."""
    spread = 1.4826 * float(misfit.slips.abs().median())
    return spread > max(NEGLIGIBLE, misfit.slip_error * (1.05 + 4 / math.sqrt(len(misfit.slips))))


def about_the_axis(data: Observations, angles: Tensor) -> Observations:
    """Without the part x·cos θ + y·sin θ of the centring, which only moves the image, perhaps out of its disk."""
    assert data.centring is not None
    design = torch.stack([angles.cos(), angles.sin(), torch.ones_like(angles)], dim=1)
    # The ridge keeps the fit near zero when a narrow range of angles does not determine it.
    normal = design.T @ design + 1e-3 * len(angles) * torch.eye(3, device=angles.device)
    position = torch.linalg.solve(normal, design.T @ data.centring[data.order])
    return data.moved(-design[:, :2] @ position[:2])


def offset_grid(data: Observations, misfit: Misfit) -> tuple[Observations, Tensor]:
    """Offsets to sum the likelihood over, and the data with only as much centring as those cannot cover.

    In noise it is better to leave a projection where it is than to move it by a noisy guess.
    """
    error, device = misfit.slip_error, data.problem.device
    guesses = torch.zeros(len(data.problem.layers), device=device) if data.centring is None else data.centring
    shifts, axis = guesses[data.order] + misfit.slips, guesses.median()
    step = min(2.0, max(0.3, 1.5 * error))
    needed = math.ceil(max(1.0, float((shifts - axis)[:SURVEYED].abs().quantile(0.995)) / step))
    steps = min(MOST_OFFSETS, needed)
    covered = max(0.0, steps * step + (2.5 if steps == needed else -2.5) * error)
    offsets = step * torch.arange(-steps, steps + 1, device=device)
    return replace(data, centring=guesses - (guesses - axis).clamp(-covered, covered)), offsets

"""Where each projection's centre lies, as far as that can be told without an image."""

from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import NEGLIGIBLE_SHIFT, ROWS_AT_ONCE

PRECISE = 0.25  # Pixels. A centroid with less noise than this is the best guess, as it has no bias.
UPSAMPLING = 4
MATCHING_PASSES = 2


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


def about_the_axis(data: Observations, angles: Tensor) -> Observations:
    """Without the part x·cos θ + y·sin θ of the centring, which only moves the image, perhaps out of its disk."""
    assert data.centring is not None
    design, position = _orbit(angles, data.centring[data.order])
    return data.moved(-design[:, :2] @ position[:2])


def is_off_axis(data: Observations, angles: Tensor) -> bool:
    """Whether the object's centre of mass plainly lies away from the image's centre."""
    centroids = _centroids(data)
    design, position = _orbit(angles, centroids)
    # In noise the angles are partly fitted to the centroids, so an orbit within their scatter proves nothing.
    return bool(position[:2].norm() > (centroids - design @ position).std() + NEGLIGIBLE_SHIFT)


def axis_from_centroids(data: Observations, angles: Tensor) -> float:
    """In columns from the centre: the constant in the orbit that the rows' centroids follow."""
    return float(_orbit(angles, _centroids(data))[1][2])


def _centroids(data: Observations) -> Tensor:
    rows = data.layers()[:, 0]
    return rows @ (torch.arange(data.width, device=rows.device) - (data.width - 1) / 2) / rows.sum(1)


def _orbit(angles: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The design (rows, 3) of x·cos θ + y·sin θ + axis, and the numbers (3,) that fit `places` best."""
    design = torch.stack([angles.cos(), angles.sin(), torch.ones_like(angles)], dim=1)
    # The ridge keeps the fit near zero when a narrow range of angles does not determine it.
    normal = design.T @ design + 1e-3 * len(angles) * torch.eye(3, device=angles.device)
    return design, torch.linalg.solve(normal, design.T @ places)

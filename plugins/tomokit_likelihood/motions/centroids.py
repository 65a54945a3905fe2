"""Shifts with no angles: a projection's centroid is the projection of the object's, whatever the axis did."""

from dataclasses import replace

import torch
from torch import Tensor

from tomokit_likelihood.models.observations import Departures, Observations

LEAST_SPREAD = 0.05  # Pixels.


def centred(data: Observations) -> Observations:
    """With each row moved by as much of its centroid as is not noise."""
    problem, positions = data.problem, _positions(data)
    masses = problem.projections.sum(1)
    mass = float(masses.median()) or 1.0
    centroids = (problem.projections @ positions / mass).clamp(-data.width / 2, data.width / 2)
    # A mass that differs by more than its noise does not move the centroid.
    if masses.var() > 2 * data.width * problem.sigma**2:
        centroids = centroids / (masses / mass).clamp_min(0.5)
    spectrum = float(problem.instrument.spectrum(data.width, problem.device)[1])
    noise, middle = spectrum * float(problem.sigma * positions.norm() / mass) ** 2, centroids.median()
    variance = max(float(centroids.var()) - noise, noise / 4, LEAST_SPREAD**2)
    share = variance / (variance + noise)
    shifts = Departures(share * (centroids - middle), variance**0.5, (share * noise) ** 0.5)
    return replace(data, axis=float(middle)).moving({"across": shifts})


def about_the_axis(data: Observations, angles: Tensor, free: bool) -> Observations:
    """Without the part x·cos θ + y·sin θ of the shifts, which only moves the image, for `angles` (rows,).

    What they then share is the axis, if that is `free`.
    """
    shifts, own = data.motions["across"], data.axis + data.own()["across"]
    design, orbit = _orbit(angles, own)
    axis = float(orbit[2]) * free
    rest = own - design[:, :2] @ orbit[:2] - axis
    spread = max(LEAST_SPREAD, float(rest.square().mean() + shifts.error**2) ** 0.5)
    return replace(data, axis=axis).moving({"across": replace(shifts.at(data.order, rest), spread=spread)})


def is_off_axis(data: Observations, angles: Tensor) -> bool:
    """Whether the object's centre of mass plainly lies away from the image's centre."""
    rows = data.layers()[:, 0]
    centroids = rows @ _positions(data) / rows.sum(1)
    design, orbit = _orbit(angles, centroids)
    # In noise the angles are partly fitted to the centroids, so an orbit within their scatter proves nothing.
    return bool(orbit[:2].norm() > (centroids - design @ orbit).std() + LEAST_SPREAD)


def _positions(data: Observations) -> Tensor:
    return torch.arange(data.width, device=data.problem.device) - (data.width - 1) / 2


def _orbit(angles: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The design (rows, 3) of x·cos θ + y·sin θ + axis, and the numbers (3,) that fit `places` best."""
    design = torch.stack([angles.cos(), angles.sin(), torch.ones_like(angles)], dim=1)
    # The ridge keeps the fit near zero when a narrow range of angles does not determine it.
    normal = design.T @ design + 1e-3 * len(angles) * torch.eye(3, device=angles.device)
    return design, torch.linalg.solve(normal, design.T @ places)

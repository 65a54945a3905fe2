"""Angles with no image, by the conditions of Helgason and Ludwig.

A projection's k-th moment is a trigonometric polynomial in θ, of degree k and of k's parity. Those few terms are the
fit's image. They need no band, so sharp edges do not bend the angles, and they cannot learn sparse views by heart.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tomokit import Operator
from tomokit.numerics import wrap
from tomokit_likelihood.engine.fit import Linearisation, Quadratic, Unknowns, fit
from tomokit_likelihood.models.observations import Observations

DEGREE = 6
BEND_HARMONICS = 8
STEPS, ITERATIONS = 10, 20
EXACT = math.radians(0.15)
CLEAN = 1e-5  # σ² against the data's spread. In more noise an image, which uses every mode, places the rows better.
FEWEST, DENSE = 3 * DEGREE, 170  # Of the 180 degrees, how many hold a view.
PLACES = 1440
PRECISION = 1e-5  # The moments' error that the fit assumes, against their size. It only says when to stop.


def have_moments(data: Observations) -> bool:
    """Whether the conditions hold, which needs parallel rays that cover the whole object.

    A symmetric object meets them at multiples of its angles too, so there they are of no use.
    """
    parallel = data.problem.mirrored and data.problem.instrument.is_parallel(data.width)
    return parallel and data.seen == data.width and data.symmetry == 1


def exact_angles(data: Observations, angles: Tensor) -> Tensor | None:
    """(rows,): for clean views from few directions, the angles near `angles` that the moments alone fix, if they do."""
    directions = len((angles % math.pi).rad2deg().floor().unique())
    clean = data.problem.sigma**2 < CLEAN * data.spread and have_moments(data) and data.problem.rough_angles is None
    if not (clean and FEWEST <= directions < DENSE and len(angles) == len(data)):
        return None
    model, unknowns = _fitted(data, angles)
    model, unknowns = _fitted(data, model.nearest(unknowns))
    linear = model.linearised(unknowns)
    # How far the angles move if the moments are disturbed by as much as they now miss.
    noise = torch.randn(linear.residuals.shape, generator=data.problem.generator, device=angles.device).double()
    errors = replace(linear, residuals=linear.residuals.std() * noise).step(2 * ITERATIONS).own["angles"]
    found = angles + wrap(model.angles(unknowns) - angles)
    return (
        found.float() - (found - angles).mean().float()
        if errors.std() < max(EXACT, float((found - angles).std()) / 2)
        else None
    )


def consistent_angles(data: Observations, angles: Tensor) -> Tensor:
    """(rows,): `angles`, first bent smoothly and then moved one by one, to where the moments are most consistent."""
    model, unknowns = _fitted(data, angles)
    return model.angles(unknowns).float()


def _fitted(data: Observations, angles: Tensor) -> tuple["Moments", Unknowns]:
    moments, angles = _moments(data), angles.double()
    orders = 2 * torch.arange(1, BEND_HARMONICS + 1, device=angles.device)[:, None]
    bends = torch.cat([(orders * angles).cos() / orders, (orders * angles).sin() / orders])
    unknowns = Unknowns(
        moments.new_zeros(1, DEGREE, 2 * DEGREE + 2), {"angles": angles}, {"bend": angles.new_zeros(len(bends))}
    )
    for model in Moments(moments, bends, free=False), Moments(moments, bends, free=True):
        unknowns = fit(model.linearised, unknowns, STEPS, ITERATIONS)
    return model, unknowns


@dataclass(frozen=True)
class Moments:
    values: Tensor
    """(rows, DEGREE)."""

    bends: Tensor
    """(any, rows): smooth changes of the angles that keep opposite views opposite."""

    free: bool
    """Whether each angle moves by itself."""

    def angles(self, unknowns: Unknowns) -> Tensor:
        return unknowns.own["angles"] + unknowns.shared["bend"] @ self.bends

    def nearest(self, unknowns: Unknowns) -> Tensor:
        """(rows,): the angles, anywhere on the turn, at which the polynomials come nearest to each row's moments."""
        grid = torch.arange(PLACES, device=self.values.device).double() * (math.tau / PLACES)
        phases = grid[:, None] * torch.arange(DEGREE + 1, device=grid.device)
        curve = torch.cat([phases.cos(), phases.sin()], dim=1) @ self._polynomials(unknowns)[3].T
        return grid[torch.cdist(self.values, curve).argmin(1)]

    def residuals(self, unknowns: Unknowns) -> Tensor:
        waves, _, _, terms = self._polynomials(unknowns)
        return self.values - waves @ terms.T

    def linearised(self, unknowns: Unknowns) -> Linearisation:
        """The best polynomials are found anew for any angles, so only their change is an unknown of the step."""
        waves, slopes, inverses, terms = self._polynomials(unknowns)
        speeds, residuals = slopes @ terms.T, self.values - waves @ terms.T
        return Linearisation(
            unknowns=unknowns,
            residuals=residuals,
            residuals_at=self.residuals,
            by_image=Operator(lambda change: waves @ change.mT, lambda rows: rows.mT @ waves),
            by_own={"angles": speeds} if self.free else {},
            by_shared={} if self.free else {"bend": self.bends[..., None] * speeds},
            image_prior=Quadratic(0.0, torch.zeros_like, lambda slope: (inverses @ slope[..., None])[..., 0]),
            weights=torch.ones_like(speeds[:, 0]),
        )

    def _polynomials(self, unknowns: Unknowns) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The harmonics (rows, H) and their slopes, each moment's inverse Gram matrix, and its terms (DEGREE, H)."""
        orders = torch.arange(DEGREE + 1, device=self.values.device)
        phases = self.angles(unknowns)[:, None] * orders
        waves = torch.cat([phases.cos(), phases.sin()], dim=1)
        slopes = torch.cat([-orders * phases.sin(), orders * phases.cos()], dim=1)
        allowed = ((orders <= orders[1:, None]) & ((orders + orders[1:, None]) % 2 == 0)).repeat(1, 2)
        pairs = allowed[:, :, None] & allowed[:, None]
        ridge = 1e-6 * torch.eye(waves.shape[1], device=waves.device)
        inverses = torch.linalg.inv((waves.T @ waves) * pairs + ridge) * pairs
        return waves, slopes, inverses, (inverses @ (self.values.T @ waves)[..., None])[..., 0]


def _moments(data: Observations) -> Tensor:
    """(rows, DEGREE): against Chebyshev polynomials, which keep them of like size."""
    rows = data.layers()[:, 0]
    offsets = torch.arange(data.width, device=rows.device) - (data.width - 1) / 2
    # A rare view may reach beyond the diameter, which the mean one gives.
    tallest = rows.abs().amax(0)
    reach = offsets.abs() * (tallest > 6 * data.problem.sigma + 0.01 * tallest.max())
    positions = offsets / (reach.max() + 1).clamp_min(data.diameter / 2)
    degrees = torch.arange(1, DEGREE + 1, device=rows.device)
    moments = rows.double() @ (degrees * positions.clamp(-1, 1).acos()[:, None]).cos().double()
    return moments / (PRECISION * moments.std(0).norm().clamp_min(1e-30))

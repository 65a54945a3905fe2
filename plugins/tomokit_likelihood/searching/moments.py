"""Angles from an order, by the conditions of Helgason and Ludwig.

A projection's k-th moment is a trigonometric polynomial in θ, of degree k and of k's parity. That needs no
image, so Newton's method is cheap, and it undoes the smooth warp that leaves gradient methods crawling.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from operator import attrgetter

import torch
from torch import Tensor

from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.warps import warp_waves

DEGREE = 6
WARP_HARMONICS = 8
WARPING_STEPS, FREE_STEPS = 12, 8
DAMPING = 1e-2
EXACT = math.radians(0.15)
CLEAN = 1e-5  # σ² against the data's spread. In more noise an image, which uses every mode, places the rows better.
FEWEST, DENSE = 3 * DEGREE, 170  # Of the 180 degrees, how many hold a view.
SECTOR_STEP, SECTOR_WIDTHS = 20, (40, 70)  # Degrees.
PLACES = 1440


def consistent_angles(data: Observations, angles: Tensor) -> Tensor:
    """(rows,): `angles`, first warped and then moved one by one, to where the moments are most consistent."""
    return _Fit(_moments(data), angles.double()).settled().angles.float()


def have_moments(data: Observations) -> bool:
    """Whether the conditions hold, which needs parallel rays that cover the whole object.

    A symmetric object meets them at multiples of its angles too, so there they are of no use.
    """
    parallel = data.problem.mirrored and data.problem.instrument.is_parallel(data.width)
    return parallel and data.seen == data.width and data.symmetry == 1


def exact_angles(data: Observations, angles: Tensor) -> Tensor | None:
    """(rows,): for sparse, clean views, the angles near `angles` that the moments alone fix, if they do.

    Where views are sparse, an image learns wrong angles by heart. The moments have too few terms for that.
    """
    degrees = (angles % math.pi).rad2deg().floor()
    ranked = degrees.argsort()
    spread = ranked[degrees[ranked].diff(prepend=degrees.new_tensor([-1])) > 0]  # One row for each degree.
    if not FEWEST <= len(spread) < DENSE or data.problem.sigma**2 > CLEAN * data.spread or not have_moments(data):
        return None
    moments = _moments(data)
    fit = _Fit(moments, angles.double()).settled()
    if (sparse := _Fit(moments[:, spread], fit.angles[spread]).settled()).error() > EXACT:
        sparse = min(_with_a_sector_anew(sparse), key=attrgetter("cost"), default=sparse)
        if sparse.error() > EXACT:
            return None
        fit = _Fit(moments, sparse.place(moments)).settled()
    return fit.angles.float() if fit.cost / len(angles) < 4 * sparse.cost / len(spread) else None


def _with_a_sector_anew(fit: "_Fit") -> Iterator["_Fit"]:
    """For each sector, all the rows placed by the polynomials of those outside it."""
    for first, width in product(range(0, 180, SECTOR_STEP), SECTOR_WIDTHS):
        outside = (fit.angles.rad2deg() - first) % 180 >= width
        if outside.sum() >= FEWEST and not outside.all():
            others = _Fit(fit.moments[:, outside], fit.angles[outside]).settled()
            yield _Fit(fit.moments, others.place(fit.moments)).settled(0)


def _moments(data: Observations) -> Tensor:
    """(DEGREE, rows): against Chebyshev polynomials, which keep them of like size."""
    rows = data.layers()[:, 0]
    offsets = torch.arange(data.width, device=rows.device) - (data.width - 1) / 2
    # A rare view may reach beyond the diameter, which the mean one gives.
    tallest = rows.abs().amax(0)
    reach = offsets.abs() * (tallest > 6 * data.problem.sigma + 0.01 * tallest.max())
    positions = offsets / (reach.max() + 1).clamp_min(data.diameter / 2)
    degrees = torch.arange(1, DEGREE + 1, device=rows.device)
    return (degrees[:, None] * positions.clamp(-1, 1).acos()).cos().double() @ rows.double().T


def _terms(device: torch.device) -> Tensor:
    """(2, terms): for each term of the polynomials, its moment and its place among the cosines and then the sines."""
    pairs = product(range(DEGREE), (0, DEGREE + 1))
    terms = [(k, first + order) for k, first in pairs for order in range(k + 1, 0 if first else -1, -2)]
    return torch.tensor(terms, device=device).T


class _Fit:
    """The best polynomials for `moments` (DEGREE, rows), and Gauss-Newton steps that let them follow the angles."""

    def __init__(self, moments: Tensor, angles: Tensor) -> None:
        orders = torch.arange(DEGREE + 1, device=angles.device)
        phases = orders[:, None] * angles
        self.waves, terms = torch.cat([phases.cos(), phases.sin()]), _terms(angles.device)
        self.degrees, self.places = terms
        self.gram = (self.waves @ self.waves.T)[self.places][:, self.places] * (self.degrees[:, None] == self.degrees)
        self.gram.diagonal().add_(1e-6)
        solution = torch.linalg.solve(self.gram, (moments @ self.waves.T)[*terms])
        self.polynomials = moments.new_zeros(DEGREE, len(self.waves)).index_put_(tuple(terms), solution)
        residuals = moments - self.polynomials @ self.waves
        cosines, sines = self.polynomials.chunk(2, dim=1)
        self.slopes = torch.cat([orders * sines, -orders * cosines], dim=1) @ self.waves

        self.moments, self.angles, self.cost = moments, angles, float(residuals.square().sum())
        self.descent, self.curvature = (self.slopes * residuals).sum(0), self.slopes.square().sum(0) + 1e-12

    @cached_property
    def coupling(self) -> Tensor:
        """(rows, terms): the cost's mixed derivatives by each angle and each term of the polynomials."""
        return (self.slopes[self.degrees] * self.waves[self.places]).T

    def settled(self, warping_steps: int = WARPING_STEPS) -> "_Fit":
        fit = self
        for steps, basis in ((warping_steps, warp_waves(self.angles, WARP_HARMONICS).T), (FREE_STEPS, None)):
            damping = DAMPING
            for _ in range(steps):  # Levenberg and Marquardt's rule.
                step = fit.free_step(damping) if basis is None else fit.step_within(basis, damping)
                trial = _Fit(self.moments, fit.angles + step)
                fit, damping = (trial, damping / 4) if trial.cost < fit.cost else (fit, damping * 10)
        return fit

    def error(self) -> float:
        """The angles' standard error, if the residuals are noise. The least curvature is that of a mere rotation."""
        hessian = self.curvature.diag() - self.coupling @ torch.linalg.solve(self.gram, self.coupling.T)
        variance = self.cost / (self.moments.numel() - len(self.angles))
        return math.sqrt(variance * float(torch.linalg.eigvalsh(hessian)[1:].clamp_min(1e-12).reciprocal().mean()))

    def place(self, moments: Tensor) -> Tensor:
        """(rows,): the angles, anywhere on the turn, at which the polynomials come nearest to `moments`."""
        grid = torch.arange(PLACES, device=moments.device, dtype=moments.dtype) * (2 * math.pi / PLACES)
        phases = grid[:, None] * torch.arange(DEGREE + 1, device=moments.device)
        curve = torch.cat([phases.cos(), phases.sin()], dim=1) @ self.polynomials.T
        return grid[torch.cdist(moments.T, curve).argmin(1)]

    def step_within(self, basis: Tensor, damping: float) -> Tensor:
        coupling = basis.T @ self.coupling
        hessian = basis.T @ (self.curvature[:, None] * basis) - coupling @ torch.linalg.solve(self.gram, coupling.T)
        hessian.diagonal().add_(damping * DAMPING * self.curvature.sum())
        return basis @ torch.linalg.solve(hessian, basis.T @ self.descent)

    def free_step(self, damping: float) -> Tensor:
        curvature = self.curvature + damping * self.curvature.mean()
        scaled = self.coupling / curvature[:, None]
        polynomials = torch.linalg.solve(self.gram - self.coupling.T @ scaled, scaled.T @ self.descent)
        return self.descent / curvature + scaled @ polynomials

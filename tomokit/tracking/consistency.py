"""How well frames agree with one another at given poses, with the image integrated out.

The moment of order k of a parallel projection is a trigonometric polynomial in the angle, with the harmonics
k, k − 2, … (Helgason and Ludwig). Here every harmonic is allowed, as a Gaussian with a variance that is learned.
Those that the conditions forbid then measure the model's own error, be it hardening, a strut that leaves the view
or a whole specimen that does. Such errors change smoothly with the angle, and once learned they no longer bend it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import torch
from torch import Tensor

BANDS = (1, 2, 3, 5, 8, 12, 17, 24, 33, 44, 58, 76, 100)
"""Orders between these share their variances."""

ALLOWED, FORBIDDEN = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4), (1 / 8, 1 / 4, 1 / 2)
"""And so do harmonics n between these values of n/k, and beyond k of (n − k)/(k + SPARE)."""

SPARE = 12
PLACES = len(ALLOWED) + len(FORBIDDEN) + 3
CELLS = 2 * PLACES * (len(BANDS) + 1)
FREE, LEAST = 1e8, 1e-6  # Variances, against the noise's. An even order's constant is free.
STRAY = 2.0  # A frame that misses by so many times the median one's squares counts for less.


def _band(order: int) -> int:
    return sum(order >= first for first in BANDS)


@cache
def _cells(order: int) -> Tensor:
    """(features,): the cell of each of 1, cos θ, sin θ, cos 2θ, …, up to the harmonic 2·order + SPARE."""
    harmonics = (torch.arange(2 * (2 * order + SPARE) + 1) + 1) // 2
    inside = 1 + torch.bucketize(harmonics / max(order, 1), torch.tensor(ALLOWED))
    outside = 2 + len(ALLOWED) + torch.bucketize((harmonics - order) / (order + SPARE), torch.tensor(FORBIDDEN))
    places = torch.where(harmonics > order, outside, inside) + PLACES * ((harmonics + order) % 2)
    return 2 * PLACES * _band(order) + torch.where(harmonics > 0, places, PLACES * (order % 2))


@dataclass(frozen=True)
class Linearisation:
    """The slope of the cost and its Gauss-Newton matrix, in the L angles and then the L shifts."""

    gradient: Tensor
    matrix: Tensor

    speeds: Tensor
    """(2, orders, L, C): the squared derivatives of the misfit."""


@dataclass(frozen=True)
class _Order:
    """The best harmonics for one order's moments. Frames are multiplied by the roots of their weights."""

    waves: Tensor
    slopes: Tensor
    factor: Tensor
    variances: Tensor
    terms: Tensor
    residuals: Tensor

    @cached_property
    def hat(self) -> Tensor:
        """Z, where Z Zᵀ takes the moments to their fit."""
        return torch.linalg.solve_triangular(self.factor.T, self.waves, upper=True, left=False)

    @property
    def squares(self) -> Tensor:
        """(C,): yᵀC⁻¹y."""
        return self.residuals.square().sum(0) + (self.terms.square() / self.variances[:, None]).sum(0)

    @property
    def volume(self) -> Tensor:
        """log det C."""
        return 2 * self.factor.diagonal().log().sum() + self.variances.log().sum()


@dataclass(frozen=True)
class Consistency:
    """The covariance of the moments (orders, L, C): noise × (1/weights + Σ variance · cos n(θ − θ'))."""

    variances: Tensor
    """(CELLS,)."""

    weights: Tensor
    """(L,), at most 1."""

    noise: Tensor | None = None
    """(orders, C), once it is learned."""

    @classmethod
    def first(cls, count: int, device: torch.device) -> Self:
        """The conditions as they stand, with a little room for error."""
        places = torch.arange(CELLS, device=device) % (2 * PLACES)
        variances = torch.where(places <= len(ALLOWED) + 1, 10.0, 1e-3).double().masked_fill(places == 0, FREE)
        return cls(variances, variances.new_ones(count))

    def extended(self, count: int, orders: int) -> Self:
        """For `count` frames, and for more than the `orders` that it has learned from."""
        table, last = self.variances.view(-1, 2 * PLACES).clone(), _band(orders - 1)
        table[last + 1 :] = table[last].clamp_min(1e-3)
        return type(self)(table.flatten(), self.variances.new_ones(count))

    def cost(self, moments: Tensor, angles: Tensor) -> float:
        """The negative log-likelihood."""
        assert self.noise is not None
        orders, count, layers = moments.shape
        total = count * self.noise.log().sum() - orders * layers * self.weights.log().sum()
        for noise, order in zip(self.noise, self._orders(moments, angles), strict=True):
            total = total + (order.squares / noise).sum() + layers * order.volume
        return float(total) / 2

    def learned(self, moments: Tensor, angles: Tensor, blur: Tensor | float = 0.0) -> Self:
        """One step of MacKay's updates. `blur` (orders, C) are the squares that fitting the poses has taken away."""
        orders = list(self._orders(moments, angles))
        noise = (torch.stack([order.squares for order in orders]) + blur) / (len(angles) - 1)
        noise = noise.clamp_min(1e-14 * float(moments.square().mean()) + 1e-300)
        energy, freedom = torch.zeros_like(self.variances), torch.zeros_like(self.variances)
        misfits, room = torch.zeros_like(angles), 1e-9
        for number, order in enumerate(orders):
            cells = _cells(number).to(angles.device)
            energy.index_add_(0, cells, (order.terms.square() / noise[number]).mean(1))
            freedom.index_add_(0, cells, 1 - torch.cholesky_inverse(order.factor).diagonal() / order.variances)
            misfits += (order.residuals.square() / noise[number]).sum(1)
        ratios = torch.where(freedom > room, energy / (freedom * self.variances), 1.0).clamp(0.01, 100)
        variances = torch.where(self.variances < FREE, (ratios * self.variances).clamp(LEAST, FREE / 2), FREE)
        misfits /= self.weights
        return type(self)(variances, (STRAY * misfits.median() / misfits).nan_to_num(1).clamp(1e-4, 1), noise)

    def sharpness(self, moments: Tensor, angles: Tensor) -> Tensor:
        """(orders,): about how much each order says of a typical angle, in inverse radians squared."""
        assert self.noise is not None
        orders = zip(self._orders(moments, angles), self.noise, strict=True)
        return torch.stack([((each.slopes @ each.terms).square() / noise).mean(0).sum() for each, noise in orders])

    def placebo(self, moments: Tensor, angles: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
        """The estimates (J,) of gains of these `shapes` (L, J), which are known to be zero, and their variances."""
        assert self.noise is not None
        slope, matrix = shapes.new_zeros(shapes.shape[1]), 1e-9 * shapes.T @ shapes
        for noise, order in zip(self.noise, self._orders(moments, angles), strict=True):
            changing = order.waves[:, 1:] @ order.terms[1:] / noise.sqrt()
            leverage = order.hat.square().sum(1) - 1 / len(angles)
            slope += shapes.T @ ((changing * order.residuals / noise.sqrt()).sum(1) - len(noise) * leverage)
            trials = (shapes.T[:, :, None] * changing).flatten(1)
            explained = (order.hat.T @ trials.view(-1, *changing.shape)).flatten(1)
            matrix += trials @ trials.T - explained @ explained.T
        return torch.linalg.solve(matrix, slope), torch.linalg.inv(matrix).diagonal()

    def linearised(self, moments: Tensor, gradients: Tensor, angles: Tensor) -> Linearisation:
        """`gradients` are the moments' in the shifts.

        With Z Zᵀ the fit's hat matrix and T its derivative, the matrix is the sum of (T Tᵀ) ∘ (I − Z Zᵀ).
        """
        assert self.noise is not None
        count, layers, roots = len(angles), moments.shape[2], self.weights.sqrt()[:, None]
        gradient, speeds = angles.new_zeros(2, count), moments.new_empty(2, *moments.shape)
        blocks = torch.zeros(3, count, count, device=angles.device)
        orders = list(self._orders(moments, angles))
        hats = [order.hat for order in orders]
        for number, (order, hat, noise) in enumerate(zip(orders, hats, self.noise, strict=True)):
            turning, moving = -order.slopes @ order.terms, roots * gradients[number]
            gradient[1] += (moving * order.residuals / noise).sum(1)
            gradient[0] += (turning * order.residuals / noise).sum(1)
            gradient[0] += layers * (
                torch.linalg.solve_triangular(order.factor.T, order.slopes, upper=True, left=False) * hat
            ).sum(1)
            # The derivative of a moment obeys the conditions of the order below, which rids it of its noise.
            moving = (below := hats[abs(number - 1)]) @ (below.T @ moving)
            rest = torch.eye(count, device=angles.device).addmm_(hat.float(), hat.float().T, alpha=-1)
            speeds[:, number] = torch.stack([turning, moving]).square() * rest.diagonal()[:, None]
            turning, moving = ((each / noise.sqrt()).float() for each in (turning, moving))
            for block, (left, right) in zip(
                blocks, ((turning, turning), (turning, moving), (moving, moving)), strict=True
            ):
                block.addcmul_(left @ right.T, rest)
        matrix = torch.cat([torch.cat([blocks[0], blocks[1]], 1), torch.cat([blocks[1].T, blocks[2]], 1)])
        return Linearisation(gradient.flatten(), matrix.double(), speeds)

    def _orders(self, moments: Tensor, angles: Tensor) -> Iterator[_Order]:
        harmonics = (torch.arange(len(_cells(len(moments) - 1)), device=angles.device) + 1) // 2
        is_sine = (torch.arange(len(harmonics), device=angles.device) % 2 == 0) & (harmonics > 0)
        phases, roots = angles[:, None] * harmonics - torch.pi / 2 * is_sine.double(), self.weights.sqrt()[:, None]
        waves, slopes = roots * phases.cos(), -roots * harmonics * phases.sin()
        gram = waves.T @ waves
        for number, values in enumerate(moments):
            variances = self.variances[_cells(number).to(angles.device)]
            size = len(variances)
            factor = torch.linalg.cholesky(gram[:size, :size] + torch.diag(1 / variances))
            terms = torch.cholesky_solve(waves[:, :size].T @ (roots * values), factor)
            residuals = roots * values - waves[:, :size] @ terms
            yield _Order(waves[:, :size], slopes[:, :size], factor, variances, terms, residuals)

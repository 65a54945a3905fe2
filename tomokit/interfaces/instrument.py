"""The model of a measurement: projection = noise(response(beam(object at a pose)))."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from tomokit.interfaces.instrument_parts import Beam, Detector, NoiseModel, Sampling
from tomokit.interfaces.projector import Operator
from tomokit.numerics import cosine_basis
from tomokit.numerics.rebinning import Rebinning

SAME_RAY = 1e-3
"""Rays that part by less than this many columns within the image are one."""

EDGE_SHARE = 0.4
"""The stabilised noise at either edge of the detector has at least this share of its mean power."""

LEAST_SLOPE = 0.05
"""A value counts as hardened by at most this factor, so that a wild one is not linearised to infinity."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Instrument:
    """A beam, a response and a noise model, for values (..., n) in the units and on the columns of a problem's layers.

    The default is the ideal one: a parallel beam, a linear response and white noise. The fields are in the input's
    units, so `replace(instrument, sampling=...)` is the same instrument after any crop, binning or scaling.
    """

    beam: Beam | None = None
    beam_parameters: Tensor = field(default_factory=partial(torch.zeros, 0))

    clockwise: bool = False
    """Whether the angles count the other way round, as seen from the source. It negates the beam's tilts."""

    axis: float = 0.0
    """Where the rotation axis is projected, in detector pixels from the layers' centre."""

    hardening: float = 0.0
    """The k of the response log(1 + k·t)/k to a line integral t. It is exact for a gamma distribution of μ."""

    noise: NoiseModel | None = None
    noise_parameters: Tensor = field(default_factory=partial(torch.zeros, 0))

    noise_gain: float = 1.0
    """Brings the stabilised noise to the root mean square that it has in the line integrals."""

    sigma: float | None = None
    """That root mean square, if it was fitted: for one detector pixel, supposing that binning averages it out."""

    detector: Detector = field(default_factory=partial(Detector, 0))
    sampling: Sampling = field(default_factory=Sampling)

    unknown: frozenset[str] = frozenset()
    """The names of the fields that nobody gave, so that a solver may find them."""

    def rays(self, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Each column's tilt (width,) in radians, and its distance (width,) from the axis in columns."""
        positions = _columns(width, device) * self.sampling.step - self.axis
        if self.beam is None:
            return torch.zeros_like(positions), positions / self.sampling.step
        tilts, distances = self.beam.rays(positions, self.beam_parameters.to(device))
        return -tilts if self.clockwise else tilts, distances / self.sampling.step

    def is_parallel(self, width: int) -> bool:
        """Whether the columns see just what a projector gives."""
        tilts, distances = self.rays(width, torch.device("cpu"))
        return _close(tilts * width, 0) and _close(distances, _columns(width, distances.device))

    def is_mirrored(self, width: int) -> bool:
        """Whether the projection at θ + π mirrors the one at θ, including its noise and its unmeasured columns."""
        tilts, distances = self.rays(width, torch.device("cpu"))
        levels = self.expected(torch.tensor([[0.0], [width / 8], [width / 4]]).expand(-1, width))
        same_rays = _close((tilts - tilts.flip(0)) * width, 0) and _close(distances, -distances.flip(0))
        return same_rays and _close(levels, levels.flip(1)) and len(set(self.sampling.unseen)) == 1

    def rebinning(self, width: int, bins: int, device: torch.device) -> Operator:
        """(..., bins, width) → the same shape: parallel projections at even steps round the turn → this beam's.

        It is exact if `bins` is at least π·width, or proportionally fewer for a band-limited image.
        """
        rebinning = Rebinning(*self.rays(width, device), bins)
        return Operator(rebinning.forward, rebinning.adjoint)

    def seen(self, width: int) -> slice:
        """The columns that the detector measured."""
        return slice(self.sampling.unseen[0], width - self.sampling.unseen[1])

    @property
    def is_linear(self) -> bool:
        """Whether `stabilise` and `expected` change nothing."""
        methods = () if self.noise is None else (type(self.noise).stabilise, type(self.noise).expected)
        plain = methods in ((), (NoiseModel.stabilise, NoiseModel.expected))
        return self.sampling.mixed or (plain and not self.hardening and self.noise_gain == 1)

    def respond(self, values: Tensor) -> Tensor:
        """Line integrals → what the detector makes of them."""
        if not (bend := self._bend):
            return values
        return (
            torch.where(values < 0, -(-bend * values.clamp_max(0)).log1p(), (bend * values.clamp_min(0)).log1p()) / bend
        )

    def linearise(self, measured: Tensor) -> Tensor:
        """The inverse of `respond`."""
        if not (bend := self._bend):
            return measured
        return measured.sign() * (bend * measured.abs()).clamp_max(-math.log(LEAST_SLOPE)).expm1() / bend

    def stabilise(self, layers: Tensor) -> Tensor:
        """Noisy line integrals on a scale where the noise has the problem's σ everywhere."""
        return self._transformed(layers, "stabilise")

    def expected(self, templates: Tensor) -> Tensor:
        """The mean of `stabilise` for these true line integrals. It is differentiable."""
        return self._transformed(templates, "expected")

    def slope(self, templates: Tensor) -> Tensor:
        """The derivative of `expected`. Its square is each value's weight in a least-squares fit."""
        with torch.enable_grad():
            point = templates.detach().requires_grad_()
            return torch.autograd.grad(self.expected(point).sum(), point)[0]

    def spectrum(self, count: int, device: torch.device) -> Tensor:
        """(count,): the stabilised noise's variance in each cosine mode of so many columns. Its mean is 1."""
        frequencies = torch.arange(count, device=device) / (2 * count * self.sampling.step)
        if self.noise is None:
            return torch.ones_like(frequencies)
        power = self.noise.spectrum(frequencies, self.noise_parameters.to(device))
        return power / power.mean()

    def whiten(self, stabilised: Tensor) -> Tensor:
        """(..., n) → (..., seen columns): filtered, so that the noise is white and keeps its σ."""
        stabilised = stabilised[..., self.seen(stabilised.shape[-1])]
        if self.noise is None or type(self.noise).spectrum is NoiseModel.spectrum:
            return stabilised
        basis = cosine_basis(stabilised.shape[-1], stabilised.device)
        return stabilised @ (basis * self.spectrum(len(basis), basis.device).rsqrt()) @ basis.T

    def with_noise(self, noise: NoiseModel | None, projections: Tensor, templates: Tensor) -> Self:
        """With `noise`, and its level, fitted to how `projections` (L, n) differ from their `templates`."""
        width, scale = templates.shape[1], self.sampling.scale
        seen, parameters = self.seen(width), torch.zeros(0)
        if noise is not None:
            measured, true = (self.respond(values[:, seen]) / scale for values in (projections, templates))
            measured = true.lerp(measured, math.sqrt(self.sampling.rows))
            parameters = noise.fit(measured, true, self._positions(width, templates.device)[seen]).detach().cpu()
        fitted = replace(self, noise=noise, noise_parameters=parameters, noise_gain=1.0)
        fitted = replace(fitted, noise_gain=float(fitted.slope(templates)[:, seen].pow(-2).mean().sqrt()))
        residuals = fitted.whiten(fitted.stabilise(projections) - fitted.expected(templates))
        # The median, since some projections may be foreign or misplaced.
        sigma = float(residuals.square().mean(1).median().sqrt())
        return replace(fitted, sigma=sigma * self.sampling.averaging / scale)

    def noise_costs(self, residuals: Tensor, templates: Tensor) -> Tensor:
        """(L,): the negative log-likelihood of each row of `residuals` (L, n), at its most likely level of noise.

        Noise reaches the detector's edges, and what a wrong image leaves does not. So a noise model that would have
        to take the one for the other costs infinitely much.
        """
        seen, slopes = self.seen(templates.shape[1]), self.slope(templates)
        power = (slopes * residuals)[:, seen].square().mean(0)
        edge = max(2, len(power) // 16)
        if self.noise is not None and min(power[:edge].mean(), power[-edge:].mean()) < EDGE_SHARE * power.mean():
            return torch.full_like(residuals[:, 0], math.inf)
        energies = self.whiten(slopes * residuals).square().mean(1) + 1e-30
        volume = self.spectrum(len(power), power.device).log().mean() / 2 - slopes[:, seen].log().mean()
        return len(power) * (energies.log() / 2 + volume)

    def surprise(self, residuals: Tensor, templates: Tensor) -> float:
        """The mean of `noise_costs` for one value."""
        return float(self.noise_costs(residuals, templates).mean()) / (templates.shape[1] - sum(self.sampling.unseen))

    @property
    def _bend(self) -> float:
        return 0.0 if self.sampling.mixed else self.hardening / self.sampling.scale

    def _positions(self, width: int, device: torch.device) -> Tensor:
        return _columns(width, device) * self.sampling.step + self.sampling.centre

    def _transformed(self, values: Tensor, method: str) -> Tensor:
        if self.is_linear:
            return values
        values, scale, device = self.respond(values), self.sampling.scale, values.device
        if self.noise is not None:
            arguments = self._positions(values.shape[-1], device), self.noise_parameters.to(device)
            values = scale * getattr(self.noise, method)(values / scale, *arguments)
        return self.noise_gain * values


def _columns(width: int, device: torch.device) -> Tensor:
    return torch.arange(width, device=device) - (width - 1) / 2


def _close(first: Tensor, second: Tensor | float) -> bool:
    return bool((first - second).abs().max() < SAME_RAY)

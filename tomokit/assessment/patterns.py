"""Patterns in the residuals. A model that leaves one is wrong, whatever the fault may be.

Two halves of the projections each get their own image, and their own fit of each pattern. The product of the two fits
is then free of noise, since each half is held out of the other's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, pad

from tomokit.assessment.spectra import Spectra
from tomokit.assessment.suspects import blurred
from tomokit.interfaces import Exhibit
from tomokit.numerics import cosine_basis

ROWS_PER_SECTOR, MOST_SECTORS = 8, 96
PERIODS = 4
DEVIATIONS = 4  # So much of what noise could give is taken off each pattern.
SHOWN_ROWS = 240
ROUGHNESS = (1, -3, 2, 2, -3, 1)  # It passes neither a smooth profile nor the ringing of a sampled edge.
OUTLINE, HALO = 0.007, 1 / 12  # The share of the peak at which an object begins, and of the width that is near it.
SIGNED = 0.02  # Projections with more of their energy than this below zero show no absorber.
BLURS = (0.8, 2.0)  # Pixels.

# How many times more harm a fault does than is measured of it. An image takes up nearly all of a steady one.
STEADY, BY_ANGLE, CHANGING, AROUND = 12.0, 15.0, 5.0, 80.0


class Probe(NamedTuple):
    """The patterns that are a `carrier` times one number for each of the `cells`. Both broadcast to (L, n)."""

    name: str
    cells: Tensor
    carrier: Tensor
    gain: float


@dataclass(frozen=True)
class Pattern:
    name: str

    energy: float
    """What the pattern itself would put into the image."""

    gain: float
    """How many times more its cause would."""

    size: float
    """The mean over the projections of its own energy."""

    values: Tensor
    """(L, n)."""

    @property
    def harm(self) -> float:
        return self.gain * self.energy


@dataclass(frozen=True)
class Sample:
    """Some projections (L, n) in the input's order, the image's own at the same angles, and what no image explains."""

    measured: Tensor
    templates: Tensor
    residuals: Tensor

    angles: Tensor
    """Times the order of any symmetry, so that like views lie together."""

    previous: Tensor
    """The template of the projection that was measured before each."""

    cells: Tensor
    """(L,): where each lies among the cells of attribution.py."""

    plain: bool
    """Whether they are as measured. A mixture of a stack's rows may have either sign, and binned edges ring."""

    def patterns(self, spectra: Spectra, *attributed: Pattern) -> list[Pattern]:
        """With any that were `attributed` to a suspect, from the most specific to the most general."""
        weights = spectra.image_weights(self.templates.shape[1])
        afterglow, *general = (self._fitted(probe, weights) for probe in self._probes())
        return [self._stripes(weights), self._halo(weights), afterglow, *attributed, self._shaking(weights), *general]

    def exhibit(self, pattern: Pattern) -> Exhibit:
        """The residuals as they are, and the pattern that was found in them."""
        in_time = pattern.name.startswith("time") or pattern.name == "afterglow"
        order = torch.arange(len(self.angles), device=self.angles.device) if in_time else self.angles.argsort()
        both = torch.stack([self.residuals, pattern.values])[:, order].mT
        pooled = adaptive_avg_pool1d(both, min(SHOWN_ROWS, max(both.shape[1], len(order) // 8)))
        across = "in the input's order" if in_time else "in order of angle"
        caption = f"The projections less the image's own, {across} from left to right. Noise alone has no pattern."
        return Exhibit("What the image leaves unexplained", caption, pooled.cpu().numpy(), ("Residuals", "The pattern"))

    def _probes(self) -> Iterator[Probe]:
        (count, width), templates = self.templates.shape, self.templates
        column, one = torch.arange(width, device=templates.device), templates.new_ones(())
        period = torch.arange(count, device=templates.device)[:, None] * PERIODS // count

        def sector(rows_in_each: int) -> Tensor:
            return self.angles.argsort().argsort()[:, None] * max(1, min(MOST_SECTORS, count // rows_in_each)) // count

        yield Probe("afterglow", 0 * column, self.previous - templates.mean(0), CHANGING)
        yield Probe("column-level", column, one, STEADY)
        yield Probe("column-gain", column, templates, STEADY)
        yield Probe("angle", sector(ROWS_PER_SECTOR) * width + column, one, BY_ANGLE)
        yield Probe(
            "time-shape", (sector(ROWS_PER_SECTOR * PERIODS) * PERIODS + period) * width + column, one, CHANGING
        )

    def _stripes(self, weights: Tensor) -> Pattern:
        """An image takes up stripes as rings, so they are sought in the projections, as roughness that all views share.

        Medians over the columns pass over the few edges that a round object has in every view.
        """
        measured, level = self.measured, self.templates.mean(0).abs()
        kernel, by_direction = measured.new_tensor(ROUGHNESS), (self.angles % math.pi).argsort()
        means = torch.stack([measured[part].mean(0) for part in by_direction.tensor_split(2)])
        first, second = means.unfold(1, len(kernel), 1) @ kernel / kernel.norm()
        inside = level[2:-3] >= 0.1 * level[2:-3].max()
        # A normal variable's median square is 0.455 of its variance.
        same, other = (float((both / 2)[inside].square().median()) / 0.455 for both in (first + second, first - second))
        variance = max(0.0, same - DEVIATIONS * other) * float(inside.float().mean())
        values = pad((first + second) / 2, (2, 3)).expand_as(measured)
        return Pattern("stripes", variance * float(weights.sum()), CHANGING, 0.0, values)

    def _halo(self, weights: Tensor) -> Pattern:
        """Values below the background, just outside the object. No absorber has such projections."""
        if not self.plain or self.templates.clamp_max(0).square().sum() > SIGNED * self.templates.square().sum():
            return Pattern("halo", 0.0, AROUND, 0.0, self.residuals)
        inside, reach = self.templates > OUTLINE * self.templates.max(), max(4, round(HALO * self.templates.shape[1]))
        before, after = ((each.cumsum(1) == 0).flip(1).cumsum(1).flip(1) for each in (inside, inside.flip(1)))
        distances = (before + after.flip(1)).clamp_max(reach + 1)
        counts, sums = (
            self.measured.new_zeros(reach + 2).index_add_(0, distances.flatten(), terms.flatten())
            for terms in (torch.ones_like(self.measured), self.measured)
        )
        means, errors = sums / counts.clamp_min(1), (self._variances.max() / counts.clamp_min(1e-9)).sqrt()
        depths = (means - means[-1].clamp_max(0) + DEVIATIONS * errors).clamp_max(0)
        values = pad(depths[1:-1], (1, 1))[distances]
        return Pattern("halo", float((values @ self._basis).square().mean(0) @ weights), AROUND, 0.0, values)

    def _shaking(self, weights: Tensor) -> Pattern:
        """A blur that differs from one projection to the next, beyond what noise would seem to give."""
        found = []
        for deviation in BLURS:
            blur = blurred(self.templates, deviation) - self.templates
            modes, norms = (blur @ self._basis).square(), blur.square().sum(1) + 1e-30
            amounts = (blur * self.residuals).sum(1) / norms
            # Each mode's noise is taken as that of the median row, which the blurred rows do not raise.
            chance = (modes @ (self.residuals @ self._basis).square().median(0).values / 0.455 / norms**2).mean()
            excess = amounts.square().mean() - chance * (1.1 + DEVIATIONS * math.sqrt(2 / len(amounts)))
            energy = max(0.0, float(excess * (modes.mean(0) @ weights)))
            found.append(Pattern("shaking", energy, 1.0, 0.0, amounts[:, None] * blur))
        return max(found, key=lambda pattern: pattern.energy)

    def _fitted(self, probe: Probe, weights: Tensor) -> Pattern:
        cells, carrier = (each.expand_as(self.templates) for each in (probe.cells, probe.carrier))
        count = int(cells.max()) + 1
        places = (cells + count * halves_of(self.angles)[:, None]).flatten()
        sums, norms = (
            carrier.new_zeros(2 * count).index_add_(0, places, terms.flatten()).view(2, count)
            for terms in (carrier * self.residuals, carrier.square())
        )
        # A cell whose carrier all but vanishes says nothing.
        first, second = ((sums / (norms + 1e-4 * norms.mean() + 1e-30))[:, cells] * carrier) @ self._basis
        shared, power = (first * second).mean(0), (first.square() + second.square()).mean(0)
        # Noise gives each cell of a half an error of one value's variance, at the frequencies that this pattern has.
        doubt = DEVIATIONS * math.sqrt(count) * self._variances * power / (power.sum() + 1e-30) / (len(cells) / 2)
        energy, size = (max(0.0, float((shared - doubt) @ each)) for each in (weights, torch.ones_like(weights)))
        return Pattern(probe.name, energy, probe.gain, size, (first + second) / 2 @ self._basis.T)

    @cached_property
    def _variances(self) -> Tensor:
        """(n,): of the residuals' cosine modes."""
        return (self.residuals @ self._basis).square().mean(0)

    @cached_property
    def _basis(self) -> Tensor:
        return cosine_basis(self.templates.shape[1], self.templates.device)


def halves_of(angles: Tensor) -> Tensor:
    """(L,): 0 or 1. Neighbours in angle go to different halves, so that both cover every direction."""
    return angles.argsort().argsort() % 2

"""Sinograms as the fit takes them: each row at its own pose, or the mean rows of the bins of a posterior."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tomokit import Operator
from tomokit.numerics import cubic_taps
from tomokit.operators import SparseRows
from tomokit_likelihood.effects.instrument import CALIBRATIONS
from tomokit_likelihood.engine.fit import Gaussian, Linearisation, Unknowns
from tomokit_likelihood.models.observations import Observations
from tomokit_likelihood.models.posterior import Posterior
from tomokit_likelihood.models.spectrum import model_error, smooth
from tomokit_likelihood.models.templates import Penalty, Templates
from tomokit_likelihood.motions.recorded import RecordedAngles

SAMPLES = 6  # Bins for each period in angle, so that cubic interpolation is as good as exact.
NUDGE = 0.01  # The step of a finite difference in an instrument's numbers.
LONGEST_STEP = 0.15  # Likewise, of one step on mean rows, which no cost checks.
REGROUPING = math.radians(10)  # How far a bin's rows may move together in such a step.
VAGUE = 30  # Times the prior's variance. At full strength it would favour whichever instrument makes the image fainter.


@dataclass(frozen=True)
class Rows:
    """The rows in use. Their templates are interpolated in angle, and their other motions are undone in the data."""

    data: Observations
    model: Templates

    held: bool = False
    """Whether only the image is free."""

    penalty: Penalty | None = None
    """In place of the model's Gaussian prior."""

    def unknowns(self, coordinates: Tensor, angles: Tensor, calibrations: Iterable[str] = ()) -> Unknowns:
        return Unknowns(coordinates, {"angles": angles, **self.data.own()}, shared_values(self.data, calibrations))

    def residuals(self, unknowns: Unknowns) -> Tensor:
        data, model = self._at(unknowns)
        table = model.table(unknowns.image)
        return model.whitening(data.layers()) - _interpolation(unknowns.own["angles"], len(table))(table)

    def linearised(self, unknowns: Unknowns) -> Linearisation:
        (data, model), image, angles = self._at(unknowns), unknowns.image, unknowns.own["angles"]
        at, residuals = _interpolation(angles, model.turn.bins), self.residuals(unknowns)
        prior = model.prior.quadratic((self.penalty or model.prior).curvature(len(data)))
        linear = Linearisation(
            unknowns=unknowns,
            residuals=residuals,
            residuals_at=self.residuals,
            by_image=_composed(at, _round_the_turn(model, image)),
            image_prior=prior,
            weights=torch.ones_like(angles),
            penalty=self.penalty,
            model_error=model.whitening.by_parity(model_error(model.whitening.variance, data.problem.sigma**2))
            .transpose(0, 1)
            .flatten(),
        )
        if self.held:
            return linear
        linear = replace(
            linear,
            by_own={name: at(each) for name, each in model.tangents(image, data.motions).items()},
            by_shared={name: at(_by_calibration(name, data, model, image)) for name in unknowns.shared},
            priors={name: Gaussian(0.0, motion.spread) for name, motion in data.motions.items()},
        )
        recorded = RecordedAngles.of(data.problem, data.order)
        return linear if recorded is None else recorded.imposed(linear)

    def statistics(self, unknowns: Unknowns) -> tuple[Tensor, Tensor]:
        """Sums (2, V, D) and counts (2, V) of two halves of the rows, each as it would be at its bin's centre."""
        turn, table = self.model.turn, self.model.table(unknowns.image)
        bins = (unknowns.own["angles"] * (turn.bins / math.tau)).round().long() % turn.bins
        rows = self.residuals(unknowns) + table[bins]
        sums, counts = zip(*(turn.gather(rows[half::2], turn.grid[bins[half::2]]) for half in range(2)), strict=True)
        return torch.stack(sums), torch.stack(counts)

    def variance(self, unknowns: Unknowns) -> Tensor:
        """(C, seen): the variance that the residuals show in each mode, as `Whitening` takes it.

        Real data miss any model by more at low frequencies than their noise explains. A fit to few rows hides
        part of that, which the share of the rows' freedom that it has used gives back.
        """
        count, whitening, prior = len(self.data), self.model.whitening, self.model.prior
        variance = smooth(whitening.by_mode(self.residuals(unknowns).square().mean(0)) * whitening.variance, 6)
        used, seen = count * prior.information / prior.curvature(count)[0], variance.shape[1]
        modes = (2 * seen * self.model.band.frequencies).round().long().clamp_max(seen - 1)
        leverage = smooth(variance.new_zeros(variance.shape).index_add_(1, modes, used), 6) / count
        return variance / (1 - leverage).clamp_min(0.2)

    def _at(self, unknowns: Unknowns) -> tuple[Observations, Templates]:
        data = observed_at(self.data, unknowns)
        return data, self.model.varied(data.problem.instrument)


def mean_rows(posterior: Posterior, calibrations: Sequence[str], regrouping: bool = True) -> Linearisation:
    """The M-step: each bin's mean row as one frame, which counts as all of its rows.

    With their angles held, the rows would keep the image from following a change of the instrument. With `regrouping`
    each bin may turn, as its rows would by moving on to the next.
    """
    data, grid = posterior.data, posterior.grid
    model, image, size = grid.model, grid.coordinates, grid.table.shape[1]
    means = posterior.sums / posterior.counts.clamp_min(1e-6)[:, None]
    spreads = grid.spreads.tolist()
    spreads[0] = REGROUPING if regrouping else spreads[0]
    centres = (means[:, size:] * grid.spreads).T
    prior = replace(model.prior, variance=VAGUE * model.prior.variance)
    return Linearisation(
        unknowns=Unknowns(image, dict(zip(grid.tangents, 0 * centres, strict=True)), shared_values(data, calibrations)),
        residuals=means[:, :size] - grid.table,
        residuals_at=lambda other: means[:, :size] - model.table(other.image),
        by_image=_round_the_turn(model, image),
        by_own=grid.tangents,
        by_shared={name: _by_calibration(name, data, model, image) for name in calibrations},
        image_prior=prior.quadratic(prior.curvature(len(data))),
        priors=dict(zip(grid.tangents, map(Gaussian, centres, spreads), strict=True)),
        weights=posterior.counts,
    )


def shared_values(data: Observations, calibrations: Iterable[str]) -> dict[str, Tensor]:
    return {name: CALIBRATIONS[name].values(data.problem).to(data.problem.device) for name in calibrations}


def observed_at(data: Observations, unknowns: Unknowns) -> Observations:
    """With the motions and the instrument of `unknowns`."""
    data = data.at({name: values for name, values in unknowns.own.items() if name != "angles"})
    for name, values in unknowns.shared.items():
        data = data.through(CALIBRATIONS[name].at(data.problem, values.cpu()))
    return data


def _by_calibration(name: str, data: Observations, model: Templates, image: Tensor) -> Tensor:
    """(P, bins, D)."""
    calibration = CALIBRATIONS[name]
    values, table = calibration.values(data.problem), model.table(image)
    nudged = (calibration.at(data.problem, values + step) for step in NUDGE * torch.eye(len(values)))
    return torch.stack([model.varied(instrument).table(image) - table for instrument in nudged]) / NUDGE


def _round_the_turn(model: Templates, image: Tensor) -> Operator:
    """The derivative of the model's `table`, for a batch."""
    turn, jacobian = model.turn, model.jacobian(image)
    return _composed(Operator(turn.unfold, lambda tables: turn.fold(tables, turn.grid)[0]), jacobian)


def _composed(outer: Operator, inner: Operator) -> Operator:
    return Operator(lambda x: outer(inner(x)), lambda y: inner.adjoint(outer.adjoint(y)))


def _interpolation(angles: Tensor, bins: int) -> Operator:
    """(..., bins, D) → (..., rows, D)."""
    taps, weights = cubic_taps(angles, bins)
    matrix = SparseRows(taps.int(), weights, bins)

    def along_rows(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        lines = values.movedim(-2, 0)
        return function(lines.flatten(1).contiguous()).view(-1, *lines.shape[1:]).movedim(0, -2)

    return Operator(partial(along_rows, matrix.forward), partial(along_rows, matrix.adjoint))

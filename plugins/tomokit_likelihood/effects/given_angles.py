"""Angles that the user knows roughly."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit.numerics import conjugate_gradients, wrap
from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.model.forward import ForwardModel
from tomokit_likelihood.model.joint import Joint, speed_of
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import ROWS_AT_ONCE
from tomokit_likelihood.model.rough_angles import RoughAngles
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.refining.held import at_angles, weighted_model
from tomokit_likelihood.searching.starts import from_angles

FAR_BETTER = 5  # Where the data fix the angles this many times better, their own are only nudged.
SPREADS = (0.02, 0.1, 0.2, 0.3, 0.45, 0.7, 1, 1.4, 2, 3, 4.5)  # In units of the data's typical error.
REACH, NODES = 3.5, 35  # Each given angle's neighbourhood, in spreads.
STRAY = 0.004  # A chance of 1% that a given angle is anywhere, times √(2π)/2π for the width of the data's peak.
ITERATIONS, SAMPLE, TURNING_STEPS = 3, 2000, 10


class GivenAngles(Effect):
    """The data's own angles are brought into the given ones' frame, and each is weighed against its given value."""

    def applies(self) -> bool:
        return self.problem.rough_angles is not None

    def finish(self, refined: Refined) -> Refined:
        data, found = refined.centred, refined.poses.angles[0]
        rough = RoughAngles.of(self.problem, data.order)
        assert rough is not None
        if data.symmetry > 1:  # Of the angles that look the same, the nearest to the given one.
            found = found + wrap(rough.given - found).nan_to_num().mul(data.symmetry / math.tau).round() * (
                math.tau / data.symmetry
            )
        model = weighted_model(refined)
        joint = Joint(data.first(1), model)
        errors = 1 / joint.at(speed_of(joint.table(refined.candidates.spectra)), found).norm(dim=1).clamp_min(1)

        estimates, error = rough.anchored(found), float(errors.median())
        if (spread := rough.deviation(estimates, errors)) > FAR_BETTER * error:
            centres, deviations = rough.prior(estimates, errors)
            angles = estimates.lerp(centres, errors.square() / (errors.square() + deviations.square()))
        else:
            angles, spread = _posterior_means(data, model, rough, estimates, error)
        angles, turn = rough.anchored(angles), wrap(estimates - found).median()
        if spread < error or (wrap(estimates - found) - turn).abs().median() > error:
            return at_angles(refined, model, angles, self.options)
        # The given angles add little, and the image that allowed for each angle's doubt is the better one.
        candidates = replace(refined.candidates, spectra=_turned(data, refined.candidates.spectra, turn))
        return Refined(data, candidates, Poses(angles[None]), _rolled(refined.counts, turn))


def _turned(data: Observations, spectra: Tensor, turn: Tensor) -> Tensor:
    """The images (1, C, N) whose views at θ + `turn` are those that these have at θ."""
    basis, views = data.problem.representation, 2 * data.width
    angles = torch.arange(views, device=turn.device) * (math.pi / views)
    old, new = (data.problem.projector.at(each) for each in (angles, angles + turn))
    start, ramp = basis.from_spectral(spectra[0]), basis.frequencies + 1 / (math.pi * data.width)

    def precondition(residual: Tensor) -> Tensor:
        return basis.from_spectral(basis.to_spectral(residual) * ramp)

    turned = conjugate_gradients(lambda x: new.T(new(x)), new.T(old(start)), start, TURNING_STEPS, precondition)
    return basis.to_spectral(turned)[None]


def _rolled(counts: Tensor, turn: Tensor) -> Tensor:
    return counts.roll(round(float(turn) * len(counts) / (2 * math.pi)))


def _posterior_means(
    data: Observations, model: ForwardModel, rough: RoughAngles, estimates: Tensor, error: float
) -> tuple[Tensor, float]:
    """The angles (rows,) and the likeliest spread, by expectation-maximisation from the given angles.

    The data's own `estimates` share errors that would pass for the given angles'. So they only serve as the
    alternative for a row whose given angle is far out or missing.
    """
    given = angles = torch.where(rough.given.isfinite(), rough.given, estimates)
    nodes = torch.linspace(-REACH, REACH, NODES, device=given.device)
    log_prior = torch.cat([(-nodes.square() / 2).log_softmax(0), nodes.new_tensor([math.log(STRAY * error)])])

    def posteriors(rows: Observations, first: int, table: Tensor, spread: float) -> tuple[Tensor, Tensor]:
        joint, which = Joint(rows, model), slice(first, first + len(rows))
        steps = torch.cat([(spread * nodes).expand(len(rows), -1), wrap(estimates - given)[which, None]], dim=1)
        costs = [(joint.rows - joint.at(table, given[which] + step)).square().sum(1) / 2 for step in steps.T]
        return log_prior - torch.stack(costs, dim=1), steps

    for _ in range(ITERATIONS):
        spectra = from_angles(data.first(ROWS_AT_ONCE), model, angles[None, :ROWS_AT_ONCE]).spectra
        table, sample = Joint(data.first(1), model).table(spectra), data.first(SAMPLE)
        spreads = [share * error for share in SPREADS] if rough.spread is None else [rough.spread]
        spread = max(spreads, key=lambda each: float(posteriors(sample, 0, table, each)[0].logsumexp(1).sum()))
        parts = (posteriors(rows, k * ROWS_AT_ONCE, table, spread) for k, rows in enumerate(data.parts(ROWS_AT_ONCE)))
        angles = given + torch.cat([(scores.softmax(1) * steps).sum(1) for scores, steps in parts])
    return angles, spread

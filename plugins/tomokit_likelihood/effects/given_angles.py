"""Angles that the user knows roughly."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from tomokit.numerics import conjugate_gradients, wrap
from tomokit_likelihood.effects.effect import Effect
from tomokit_likelihood.model.joint import SCANNED_ROWS, Joint, speed_of
from tomokit_likelihood.model.marginal import Poses
from tomokit_likelihood.model.observations import Observations
from tomokit_likelihood.model.residuals import ROWS_AT_ONCE
from tomokit_likelihood.model.rough_angles import FREEDOM, RoughAngles
from tomokit_likelihood.model.solution import Refined
from tomokit_likelihood.refining.held import at_angles, weighted_model

TURNING_STEPS = 10


class GivenAngles(Effect):
    """The data's own angles are brought into the given ones' frame, and each is weighed against its given value."""

    def applies(self) -> bool:
        return self.problem.rough_angles is not None

    def finish(self, refined: Refined) -> Refined:
        data, found = refined.centred, refined.poses.angles[0]
        rough = RoughAngles.of(self.problem, data.order)
        assert rough is not None
        model = weighted_model(refined)
        joint = Joint(data.first(1), model)
        errors = 1 / joint.at(speed_of(joint.table(refined.candidates.spectra)), found).norm(dim=1).clamp_min(1)

        estimates = rough.anchored(found)
        spread = rough.deviation(estimates, errors)
        # Where the data alone would put a row far from its given angle, they must be sure of it.
        given = rough.given + found - estimates
        parts = zip(data.parts(ROWS_AT_ONCE), given.split(ROWS_AT_ONCE), strict=True)
        means = torch.cat([_posterior_means(Joint(part, model), refined, near, spread) for part, near in parts])
        centres, deviations = rough.prior(estimates, errors)
        combined = estimates.lerp(centres, errors.square() / (errors.square() + deviations.square()))
        sharp = (errors.minimum(deviations) < 2 * math.pi / model.turn.bins) & (
            wrap(means - found).abs() < 0.1 + 3 * errors
        )
        angles = torch.where(sharp | given.isnan(), combined, means + estimates - found)
        angles, turn = rough.anchored(angles), (estimates - found).median()
        if spread < errors.median() or (estimates - found - turn).abs().median() > errors.median():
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


def _posterior_means(joint: Joint, refined: Refined, given: Tensor, spread: float) -> Tensor:
    """(rows,): within the quarter turn about each row's most probable angle, under Student's t about `given`."""
    means, width = [], max(spread, 2 * math.pi / joint.model.turn.bins)
    for (costs, angles), near in zip(joint.scan(refined.candidates.spectra), given.split(SCANNED_ROWS), strict=True):
        gaps = wrap(angles - near[:, None]).nan_to_num()
        scores = -costs - (FREEDOM + 1) / 2 * (gaps.square() / (FREEDOM * width**2)).log1p()
        peaks = angles.gather(1, scores.argmax(1, keepdim=True))
        offsets = wrap(angles - peaks)
        means.append(
            peaks[:, 0] + (scores.masked_fill(offsets.abs() > math.pi / 4, -math.inf).softmax(1) * offsets).sum(1)
        )
    return torch.cat(means).float()

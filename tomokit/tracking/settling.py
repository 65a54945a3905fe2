"""From a fit to a track: how far to doubt its bends, and the simplest motion that this doubt allows."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.numerics import align_angles, wrap
from tomokit.tracking.beliefs import EXACT, Belief
from tomokit.tracking.fit import Content, Fit, deviations
from tomokit.tracking.moments import Moments
from tomokit.tracking.starts import Record
from tomokit.tracking.ticks import counted_ticks, surprise

BENDS, MEASURED_BENDS = 40, 10
UNSEEN, PLACEBO = 9.0, 2.0
"""The variance of a bend, against that of the bend between two bands of orders, and that of a gain of its shape."""

OPEN = 0.25  # The share by which a span that does not close may be wrong.
CAUTION = 2.0  # The frames' variances are taken as so many times larger, where they may overrule given angles.

PACE_CHANGES = (0.03, 0.002)  # Ticks are counted against a pace that follows the bends, and against a stiff one.
REGULAR = 0.3  # A speed may be steady if the steps are uneven by less than this share.
FREEDOM = 2.0  # Nats: the price of letting the speed drift, or the given angles be wrong.
BENT = 10.0  # And of bending those, which a model's errors ask for far more often than a record deserves it.
UNSTEADY = 0.3  # The chance that a bend which was flattened is real.
LOOSE = 0.01  # Radians by which all angles may turn.
LEARNING_STEPS = 10


@dataclass(frozen=True)
class Track:
    """The poses of L frames."""

    angles: Tensor
    covariance: Tensor
    shifts: Tensor

    ticks: Tensor | None
    """(L − 1,), for frames in order: how many ticks of the camera's clock each step took."""

    along: Tensor
    """(L,) radians: that in which bends are smooth. It is the time, for frames in order."""

    flattened: Tensor
    """(L,): the bend that the frames show, and that was put down to the model's errors and not to the stage.

    A speed that drifts by no more than the doubt is taken as steady, and may not be.
    """

    @property
    def deviations(self) -> Tensor:
        return (deviations(self.covariance).square() + UNSTEADY * self.flattened.square()).sqrt()

    def leaning_on(self, angles: Tensor, sees_bends: bool) -> Self:
        """Moved towards another method's `angles`, wherever it cannot refute them.

        That method has seen the same noise, so it makes no single angle more certain. But if it `sees_bends` by
        itself, the doubt about those is no more than the two differ by.
        """
        sign, offset = align_angles(angles, self.angles)
        gaps, own, eye = wrap(sign * angles + offset - self.angles), self.covariance, torch.eye(len(angles)).to(angles)
        own = own - own.mean(0) - own.mean(1, keepdim=True) + own.mean() + LOOSE**2 + EXACT * eye
        near = Belief.near(self.angles + gaps, None, self.along)
        leaning = Content(self.angles, 0 * gaps, torch.linalg.inv(own)).posterior((near,), LEARNING_STEPS).angles
        share = min(1.0, float(gaps.std() / self.deviations.square().mean().sqrt())) if sees_bends else 1.0
        alone = (1 - share**2) * own.diff(dim=0).diff(dim=1).diagonal().median() / 2 * eye
        return replace(self, angles=leaning, covariance=share**2 * own + alone, flattened=share * self.flattened)


@dataclass(frozen=True)
class Doubt:
    """How far the model's own errors bend the angles. They are alike in neighbouring views, so they never average out.

    A bend is a change of the span, or a sine with j half waves along the scan and an amplitude of 1/j.
    """

    span: float
    waves: float
    """Variances."""

    @classmethod
    def of(cls, fit: Fit, moments: Moments, coarse: Fit, frames: Tensor) -> Self:
        """From what the lower orders alone find in some `frames`, and from a test that is known to have no answer.

        The model takes an object to look alike from all sides. Where the strength of its detail seems to vary with
        the view, the speed seems to as well.
        """
        angles, count = fit.poses.angles, max(2, min(MEASURED_BENDS, len(frames) // 4))
        reading = torch.linalg.pinv(pad(_bends(angles[frames], count), (1, 0), value=1.0), rtol=1e-6)[1:]
        found = (reading @ (coarse.poses.angles - angles[frames])).square()
        noise = (reading @ coarse.posterior.covariance * reading).sum(1)
        span, waves = (
            float(UNSEEN * (found - noise)[part].mean().clamp_min(0) + noise[part].mean())
            for part in (0, slice(1, None))
        )
        shapes = (math.pi * _places(angles)[:, None] * torch.arange(1, count + 1).to(angles)).cos()
        gains, noise = fit.model.placebo(moments.at(fit.poses.shifts), angles, shapes - shapes.mean(0))
        placebo = (gains.square() - noise).mean() * (fit.span / math.pi) ** 2
        waves += PLACEBO * max(0.0, float(placebo))
        # Short of half a turn, no view meets its opposite, and the span rests on the object's detail alone.
        span += min(OPEN * fit.span, max(0.0, (1 - OPEN) * math.pi - fit.span)) ** 2
        return cls(float(angles.diff().square().mean()) if fit.poses.held else max(span, waves / 10), waves)

    def errors(self, along: Tensor) -> Tensor:
        bends = _bends(along, max(2, min(BENDS, len(along) // 3)))
        return torch.cat([bends[:, :1] * self.span**0.5, bends[:, 1:] * self.waves**0.5], 1)


def settled(record: Record, fit: Fit, doubt: Doubt) -> Track:
    """The test, among motions: with frames taken as lost or not, and at a steady speed or not."""
    angles = fit.poses.angles
    motions: list[Tensor | None] = [torch.ones_like(angles[1:]) if record.ordered else None]
    if record.ordered:
        errors = fit.posterior.covariance.diff(dim=0).diff(dim=1).diagonal().clamp_min(0).sqrt()
        changes = PACE_CHANGES if errors.median() < angles.diff().abs().median() / 2 else ()
        for ticks in (counted_ticks(angles.diff(), errors, change) for change in changes):
            motions += [] if any(each is not None and ticks.equal(each) for each in motions) else [ticks]
    tracks, known = [], fit.content
    if record.given is not None:  # Frames that overrate themselves must not be taken to fault the given angles.
        known = replace(known, gradient=known.gradient / CAUTION, matrix=known.matrix / CAUTION)
    for motion in motions:
        along = angles if motion is None else pad(motion.cumsum(0), (1, 0))
        along, price = along * angles.std() / (along.std() + 1e-30), 0.0 if motion is None else surprise(motion)
        content, beliefs = known.blurred(doubt.errors(along)), record.beliefs(angles, motion, along)
        free = content.posterior(beliefs, LEARNING_STEPS * bool(beliefs))
        posteriors = [(free, free.cost + price + FREEDOM + BENT * (record.given is not None))]
        if record.given is not None:
            unbent = content.posterior((*free.beliefs[:-1], free.beliefs[-1].simplest()), 3)
            posteriors.append((unbent, unbent.cost + price + FREEDOM))
        if beliefs and (motion is None or free.beliefs[0].weights[1].sqrt() < REGULAR * angles.diff().abs().mean()):
            simple = content.posterior(tuple(each.simplest() for each in free.beliefs), 3)
            posteriors.append((simple, simple.cost + price))
        if record.given is not None and record.spread is None and motion is motions[0]:
            # The given angles may also be right, to within what the frames could ever show.
            least = float(content.matrix.diagonal().median().rsqrt()) * (2 / len(angles)) ** 0.25 / 2
            right = replace(record, spread=least).beliefs(angles)[-1]
            trusting = content.posterior((*free.beliefs[:-1], right), 3 * record.ordered)
            posteriors.append((trusting, trusting.cost + price - FREEDOM))
        for posterior, cost in posteriors:
            tracks.append(
                (cost, Track(posterior.angles, posterior.covariance, fit.poses.shifts, motion, along, 0 * angles))
            )
    # Where the evidence cannot choose, the answer lies between, and is the less certain for it.
    weights = angles.new_tensor([-cost for cost, _ in tracks]).softmax(0)
    options = torch.stack([track.angles for _, track in tracks])
    mean = weights @ options
    covariance = sum(weight * track.covariance for weight, (_, track) in zip(weights, tracks, strict=True))
    covariance = covariance + (options - mean).T * weights @ (options - mean)
    best = tracks[int(weights.argmax())][1]
    flattened = _smooth(angles - mean, best.along) * (record.given is None)
    return replace(best, angles=mean, covariance=covariance, flattened=flattened)


def _places(along: Tensor) -> Tensor:
    return (along - along.min()) / (along.max() - along.min() + 1e-30)


def _bends(along: Tensor, count: int) -> Tensor:
    """(L, count). The span is a bend of its own, since a scan that closes fixes it and leaves the others free."""
    places, waves = _places(along)[:, None], torch.arange(1, count).to(along)
    return torch.cat([places - 0.5, (math.pi * places * waves).sin() / waves], 1)


def _smooth(values: Tensor, along: Tensor) -> Tensor:
    """(L,): their broadest bends, less their mean."""
    bends = pad(_bends(along, max(2, min(2 * MEASURED_BENDS, len(along) // 4))), (1, 0), value=1.0)
    return bends @ (torch.linalg.pinv(bends, rtol=1e-6) @ values) - values.mean()

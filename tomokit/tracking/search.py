"""From starts to a track: a race on few frames and low orders, and then a fit of all."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomokit.tracking.consistency import Consistency
from tomokit.tracking.fit import Fit, Start, fitted
from tomokit.tracking.moments import Moments
from tomokit.tracking.settling import LEARNING_STEPS, Doubt, Track, settled
from tomokit.tracking.starts import Record

STAGES = ((8, 10, 5), (17, 20, 3), (33, 10, 2), (58, 8, 2))
"""The orders, the most steps and the starts that survive."""

RACED_FRAMES, LAST_STEPS = 160, 6
LEAST_GAIN = 0.5  # Higher orders are used if they add this share to what is known of each angle.
TIE, LOST = 0.005, 0.15  # Leads in nats for each moment. The model is not so exact that a smaller one proves a span.
SAME_SPAN = 0.1  # Fits whose spans differ by less than this share count as one.


def best_track(record: Record, starts: list[Start]) -> Track:
    count = len(record.lines)
    frames = torch.linspace(0, count - 1, min(count, RACED_FRAMES), device=record.lines.device).round().long()
    some = replace(record, lines=record.lines[frames], given=None if record.given is None else record.given[frames])
    winner, fit, orders, rival = _raced(some, [_part(start, frames) for start in starts])

    start = starts[winner]
    along = torch.arange(count).to(start.angles) if record.ordered else start.angles
    angles = start.angles + _between(along, along[frames], fit.poses.angles - start.angles[frames])
    shifts = start.shifts + _between(along, along[frames], fit.poses.shifts - start.shifts[frames])
    moments, model = record.moments([shifts], orders[-1]), fit.model.extended(count, orders[-1])
    fit = fitted(moments, replace(start, angles=angles, shifts=shifts), model, record.beliefs(angles), LAST_STEPS)

    poses, model = _part(fit.poses, frames), fit.model.extended(len(frames), orders[-1])
    coarse = fitted(moments.part(frames, orders[-2]), poses, model, some.beliefs(poses.angles), LEARNING_STEPS)
    doubt = Doubt.of(fit, moments, coarse, frames)
    return settled(record, fit, replace(doubt, span=doubt.span + rival**2))


def _raced(record: Record, starts: list[Start]) -> tuple[int, Fit, list[int], float]:
    """The best start's number, its fit, the orders of the stages, and by how much the span of any tie differs."""
    count, fits, used, rival = len(record.lines), dict[int, Fit](), list[int](), 0.0
    racers = {
        number: (start, Consistency.first(count, start.angles.device), record.beliefs(start.angles))
        for number, start in enumerate(starts)
    }
    for orders, steps, survivors in STAGES:
        moments = record.moments(
            [start.shifts for start, _, _ in racers.values()], min(orders, len(record.places) // 2)
        )
        if len(used) > 1 and not _gains(moments, next(iter(fits.values())), used[-1]):
            break
        used.append(moments.orders)
        fits = {number: fitted(moments, *racer, steps) for number, racer in racers.items()}
        fits = dict(list(_distinct(fits).items())[:survivors])
        best, *others = fits.values()
        leads = [(each.cost - best.cost) / (moments.orders * record.lines[..., 0].numel()) for each in others]
        rival = max(
            (abs(each.span - best.span) for each, lead in zip(others, leads, strict=True) if lead < TIE),
            default=0.0,
        )
        fits = dict(list(fits.items())[: 1 + sum(lead < LOST for lead in leads)])
        racers = {
            number: (fit.poses, fit.model.extended(count, used[-1]), fit.posterior.beliefs)
            for number, fit in fits.items()
        }
    return *next(iter(fits.items())), used, rival


def _distinct(fits: dict[int, Fit]) -> dict[int, Fit]:
    """The best first, and without any whose span is that of a better one."""
    kept: dict[int, Fit] = {}
    for number, fit in sorted(fits.items(), key=lambda entry: entry[1].cost):
        if all(abs(fit.span - other.span) > SAME_SPAN * other.span for other in kept.values()):
            kept[number] = fit
    return kept


def _gains(moments: Moments, fit: Fit, used: int) -> bool:
    """Whether the orders beyond those `used` say enough of the angles. The fit has not seen their noise."""
    values, model = moments.at(fit.poses.shifts), fit.model.extended(len(moments), used)
    for _ in range(LEARNING_STEPS):
        model = model.learned(values, fit.poses.angles)
    sharpness = model.sharpness(values, fit.poses.angles)
    return bool(sharpness[used:].sum() > LEAST_GAIN * sharpness[:used].sum())


def _part(start: Start, frames: Tensor) -> Start:
    held = None if start.held is None else int((frames - start.held).abs().argmin())
    return replace(start, angles=start.angles[frames], shifts=start.shifts[frames], held=held)


def _between(places: Tensor, known: Tensor, values: Tensor) -> Tensor:
    wanted, ranked, ordinates = (each.cpu().numpy() for each in (places, known.sort().values, values[known.argsort()]))
    return torch.as_tensor(np.interp(wanted, ranked, ordinates)).to(values)

"""A first map from no reference: online expectation-maximisation over a grid of rotations, from coarse to fine."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tomokit_free import maps
from tomokit_free.alignment import Alignment, Insertion, Reference, lattice, squared
from tomokit_free.context import Context
from tomokit_free.rotations import at_random, from_quaternions, nearest_orthogonal, spiral
from tomokit_free.slices import Band
from tomokit_free.spectra import Rows
from tomokit_free.survey import Survey


@dataclass(frozen=True)
class Stage:
    cycles: float
    views: int
    batches: int

    peak: float
    """The posteriors are tempered until their largest value has this mean. Sharper ones would lock into a local
    optimum, and flatter ones would leave the map a ball."""


STAGES = (Stage(7, 1500, 60, 0.3), Stage(10, 2500, 60, 0.35))
FROM_MAP, FROM_MAP_BATCH = Stage(10, 8000, 3, 0.7), 1000  # Many small batches would let the map wander.
MIXING = 0.4  # Each batch's share in the running sums.

# A batch is a small share of the frames, so that a frame is matched with a map that has all but forgotten it.
BATCH_SHARE, BATCHES = 1 / 8, (20, 150)
KEPT = 16  # Poses of each frame that a posterior is spread over.
SHIFT_STEP = 0.3  # In periods of the band's limit.
MOST_FRAMES = 10_000
PANEL = 300  # Frames on which starts are compared.
VIEWS, RIVALS = 8000, 4  # In the search for each frame's pose, and of those the ones that are polished.
REACH, MOST_RINGS = 1.45, 5  # The shifts that are tried then: in standard deviations, and in steps.
MOST_STARTS = 6
NEAR = math.radians(15)
ALIKE = 0.3  # Templates are the same if they differ by less than this share of what sets them apart from a ball's.
AGREEING = 0.8
GENUINE_ODDS = 9.0
STRAY = 2.0  # A frame whose cost is more than so many times the usual one counts less.


@dataclass(frozen=True)
class Start:
    reference: Reference

    poses: Alignment
    weights: Tensor
    """Of the panel's frames."""

    cost: float
    """Of a typical one of them."""

    is_given: bool

    @property
    def spread(self) -> float:
        """Of the shifts. The panel shows a little less, as its search does not reach the farthest."""
        return 1.2 * math.sqrt(float(self.weights @ self.poses.shifts.square().mean(1) / (self.weights.sum() + 1e-6)))


def first_map(context: Context, survey: Survey, given: Tensor | None) -> tuple[Start, float]:
    """The best of several starts, and the share of the frames on which another confirms it.

    Starts are made until one does. A `given` volume is the first, and wins if it leads to the same poses as the best.
    """
    spectra, band = survey.spectra, survey.band(STAGES[-1].cycles)
    rows = spectra.rows(spectra.usable[:: math.ceil(len(spectra.usable) / MOST_FRAMES)], band)
    panel, starts, confirming = rows[:: math.ceil(len(rows) / PANEL)], list[Start](), [0.0]
    for number in range(round(MOST_STARTS * math.sqrt(max(1, context.effort)))):
        seed = None if number else given
        volume, noise = context.step("searching", partial(_descend, context, survey, rows, seed))
        reference = Reference(band, volume, noise, survey.spread)
        poses = located(survey, reference, reference, panel, survey.first_shifts(panel))
        cost = float(poses.costs.mean() - reference.precisions.log().sum())
        starts.append(Start(reference, poses, credence(survey, reference, panel, poses), cost, seed is not None))
        starts.sort(key=lambda start: start.cost)
        confirming = [agreement(survey, panel, starts[0], other) for other in starts[1:]]
        if max(confirming, default=0) >= AGREEING:
            break
    alike = [start for start, share in zip(starts[1:], confirming, strict=True) if share >= AGREEING]
    return next((start for start in alike if start.is_given), starts[0]), max(confirming)


def _descend(context: Context, survey: Survey, rows: Rows, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """One start's map, and the noise that it leaves."""
    generator, device = context.generator, context.generator.device
    shifts, noise, volume, sharpness = survey.first_shifts(rows), survey.power.clone(), given, 1.0
    size = min(max(round(BATCH_SHARE * len(rows)), BATCHES[0]), BATCHES[1])
    if volume is None:
        insertion, batch = Insertion(survey.band(STAGES[0].cycles)), context.some(len(rows), size)
        rotations = from_quaternions(torch.randn(len(batch), 4, generator=generator, device=device))
        insertion.add(rows[batch], Alignment.at(rotations, shifts[batch]), shifts.new_ones(len(batch)))
        volume = insertion.volume(survey.ridge * noise)
    else:
        volume, size = _scaled(survey, volume), FROM_MAP_BATCH
    for stage in STAGES if given is None else (FROM_MAP,):
        band = survey.band(stage.cycles)
        grid, support, insertion = _grid(stage.views, stage.cycles, band), survey.support(band), Insertion(band)
        offsets = lattice(int(not survey.has_centroids), SHIFT_STEP / band.limit, device)
        volume, narrow = maps.resized(volume, band.size), rows.within(band)
        for step in range(math.ceil(stage.batches * math.sqrt(context.effort))):
            reference, batch = Reference(band, volume, noise, survey.spread), context.some(len(rows), size)
            poses = reference.candidates(narrow[batch], shifts[batch], grid @ at_random(generator), offsets, KEPT)
            costs = poses.costs.view(-1, KEPT)
            for _ in range(4):
                posterior = (-sharpness * costs).softmax(1)
                sharpness = min(sharpness * stage.peak / float(posterior[:, 0].mean()), 1e3)
            shifts[batch] = (posterior[..., None] * poses.shifts.view(-1, KEPT, 2)).sum(1)

            misfit = squared(narrow[batch].values - reference.templates(narrow[batch], poses[::KEPT]))
            noise[: band.limit + 1].lerp_(band.shell_means(misfit.mean(0)), MIXING).clamp_min_(1e-9 * noise.max())
            share, used = max(MIXING, 1 / (step + 1)), torch.nonzero(posterior.flatten() > 0.3 / KEPT)[:, 0]
            insertion.fade(1 - share)
            insertion.add(narrow[batch[used // KEPT]], poses[used], share * posterior.flatten()[used])
            volume = insertion.volume(MIXING * survey.ridge * noise) * support
            context.report("searching", (noise[band.shells].log()).mean())
    return volume, noise


def _grid(views: int, cycles: float, band: Band) -> Tensor:
    """Fewer rotations serve if the frames are too small to show so many cycles."""
    return spiral(round(views * min(1, band.limit / cycles) ** 2), band.device)


def _scaled(survey: Survey, volume: Tensor) -> Tensor:
    """To the frames' units and centre. Only the search's band is kept, so that it cannot lend the halves any detail."""
    band = survey.band(STAGES[-1].cycles)
    volume, shown = maps.resized(volume, band.size), slice(2, band.limit + 1)
    if survey.has_centroids:
        volume = maps.centred(volume)
    wanted = (survey.power - survey.outside).maximum(0.02 * survey.power) / survey.transfers
    return volume * (wanted[shown] / maps.cross_power(volume, volume)[shown]).median().sqrt()


def located(survey: Survey, coarse: Reference, fine: Reference, rows: Rows, shifts: Tensor) -> Alignment:
    """Each frame's best pose: sought among all rotations with the `coarse` map, and polished with the `fine` one."""
    band = coarse.band
    step = SHIFT_STEP / band.limit
    offsets = lattice(
        0 if survey.has_centroids else min(math.ceil(REACH * survey.spread / step), MOST_RINGS), step, band.device
    )
    rivals = coarse.candidates(rows, shifts, _grid(VIEWS, STAGES[-1].cycles, band), offsets, RIVALS)
    return fine.polished(rows, fine.best_of(rows, coarse.best_of(rows, rivals, 2, 2), 1, 1), 1)


def credence(survey: Survey, reference: Reference, rows: Rows, poses: Alignment) -> Tensor:
    """(L,): the probability that each frame shows the object, with its pose integrated out, and less for a stray.

    The alternative is junk: a ball's picture, and noise with all the frames' variance.
    """
    band = reference.band
    variances = survey.variances[band.shells]
    junk = squared(survey.departures(rows, band, survey.first_shifts(rows))) @ (1 / variances)
    narrowing = poses.curvatures.slogdet().logabsdet / 2 + math.log(
        8 * math.pi**2 * reference.spread**2 / math.tau**1.5
    )
    odds = junk + (variances * reference.precisions).log().sum() - poses.costs - narrowing + math.log(GENUINE_ODDS)
    return (odds.sigmoid() * (STRAY * poses.costs.median() / poses.costs).clamp_max(1) ** 2).nan_to_num()


def agreement(survey: Survey, rows: Rows, first: Start, second: Start) -> float:
    """The share of the frames that two starts explain alike, once one is turned, or mirrored, onto the other.

    Templates are compared, and not rotations, which a symmetric object leaves open.
    """
    ours, theirs, reference = first.poses.rotations, second.poses.rotations, first.reference
    hands = torch.stack([theirs, theirs * theirs.new_tensor([[1], [-1], [1]])])
    turns = hands.mT @ ours
    near = torch.einsum("hlij,hmij->hlm", turns, turns) > 1 + 2 * math.cos(NEAR)
    hand, frame = divmod(int(near.sum(2).argmax()), len(ours))
    moved = hands[hand] @ nearest_orthogonal(turns[hand][near[hand, frame]].sum(0))
    poses = reference.polished(rows, replace(first.poses, rotations=moved), 3)
    one, other = (reference.templates(rows, each) for each in (first.poses, poses))
    features = survey.departures(replace(rows.within(reference.band), values=one), reference.band, first.poses.shifts)
    alike = squared(one - other) @ reference.precisions < ALIKE * squared(features) @ reference.precisions
    weights = first.weights * second.weights
    return float(weights[alike].sum() / weights.sum().clamp_min(len(weights) / 4))

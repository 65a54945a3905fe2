"""From a first map to the finest that the frames allow, in two halves that never see each other's map."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from tomokit_free import maps
from tomokit_free.alignment import Alignment, Insertion, Reference, squared
from tomokit_free.context import Context
from tomokit_free.joint import Effort, fitted
from tomokit_free.search import credence, located
from tomokit_free.slices import Band
from tomokit_free.spectra import Rows
from tomokit_free.survey import Survey

THRESHOLD = 0.143
GROWTH = 1.5  # A map is made in a band this much wider than the last resolution.
MOST_ROUNDS = 8
SETTLED = 0.02  # Rounds end when the resolution gains less than this share.
FEW_FRAMES, FEW_VALUES = 1500, 2**23  # Up to here, the map and the poses are also fitted jointly.
STREAMED_VALUES = 2**21  # Frequencies of the frames that are in memory at once.
FIRST_FRAMES = 2500
SETTLING, REFINING, MERGING, HOLDING = Effort(5, 50), Effort(1, 15), Effort(2, 30), Effort(1, 20, held=True)

Align = Callable[[Rows, Tensor], Alignment]
"""The poses of some frames, given with their places among those of a pass."""


@dataclass(frozen=True)
class Solution:
    """Some frames' poses, and the map that they make, not filtered."""

    members: Tensor
    poses: Alignment

    weights: Tensor
    """(L,): near 1 for a frame that shows the object, and near 0 for junk."""

    volume: Tensor

    noise: Tensor
    """The mean square that the last reference left in each shell."""

    def tensors(self) -> tuple[Tensor, ...]:
        return self.members, *vars(self.poses).values(), self.weights, self.volume, self.noise

    @classmethod
    def of(cls, tensors: tuple[Tensor, ...]) -> "Solution":
        return cls(tensors[0], Alignment(*tensors[1:5]), *tensors[5:])


@dataclass(frozen=True)
class Halves:
    survey: Survey
    first: Solution
    second: Solution

    @cached_property
    def band(self) -> Band:
        return self.survey.spectra.band(len(self.first.volume) // 2 - 1)

    @cached_property
    def volumes(self) -> tuple[Tensor, Tensor]:
        support = self.survey.support(self.band)
        return self.first.volume * support, self.second.volume * support

    @cached_property
    def correlation(self) -> Tensor:
        return maps.shell_correlation(*self.volumes)

    @property
    def cycles(self) -> float:
        return maps.crossing(self.correlation, THRESHOLD)

    @property
    def is_cut(self) -> bool:
        """Whether a wider band might show more."""
        return self.band.limit - 1 < self.cycles and self.band.limit < self.survey.spectra.limit

    @property
    def noise(self) -> Tensor:
        return (self.first.noise + self.second.noise) / 2

    def turned(self, turn: Tensor) -> "Halves":
        """The maps alone."""
        first, second = (
            replace(half, volume=self.band.turned(half.volume, turn)) for half in (self.first, self.second)
        )
        return Halves(self.survey, first, second)

    def denoised(self, volume: Tensor, halves: int) -> Tensor:
        """A map that was made from one half, or from both."""
        correlation, (first, second) = self.correlation.clamp_min(0), self.volumes
        gains = halves * correlation / (1 + (halves - 1) * correlation)
        gains[:2] = 1
        return maps.denoised(volume * self.survey.support(self.band), (first - second) / math.sqrt(2 * halves), gains)

    def reference(self, volume: Tensor, halves: int) -> Reference:
        """Within the band that is resolved."""
        whole = Reference(self.band, self.denoised(volume, halves), self.noise, self.survey.spread)
        return whole.within(self.survey.spectra.band(min(max(self.cycles + 1, 4), self.band.limit)))


def settled(context: Context, survey: Survey, start: Reference) -> Reference:
    """The search leaves a bend that all poses share. With few frames, it is cheapest to undo in the search's band."""
    members = survey.spectra.usable
    if not _are_few(members, start.band):
        return start
    solution = _improved(context, survey, members, _anew(survey, start, start.band), start, start.band, SETTLING)
    return replace(start, volume=solution.volume, noise=solution.noise)


def refined_halves(context: Context, survey: Survey, start: Reference) -> Halves:
    """They share only the `start`, and the filter that their agreement decides."""
    spectra, references, rounds = survey.spectra, [start, start], list[Halves]()
    for number in range(MOST_ROUNDS):
        band, solutions = spectra.band(GROWTH * max(start.band.limit, references[0].band.limit)), []
        for half, reference in enumerate(references):
            members = spectra.usable[half::2]
            if number == 0:  # This round only makes a better map for the next to search with.
                members = members[:: math.ceil(len(members) / FIRST_FRAMES)]
            earlier = (rounds[-1].first, rounds[-1].second)[half] if number > 1 else None
            align = _anew(survey, reference, start.band) if earlier is None else _onward(reference, earlier.poses)
            solutions.append(_improved(context, survey, members, align, reference, band, REFINING))
        rounds = [*rounds[-1:], halves := Halves(survey, *solutions)]
        references = [halves.reference(solution.volume, 1) for solution in solutions]
        gains = not rounds[0].is_cut and halves.cycles > (1 + SETTLED) * rounds[0].cycles
        if number > 1 and not (halves.is_cut or gains):
            break
    return rounds[-1]


def merged(context: Context, halves: Halves) -> Solution:
    """All frames against the map of both halves."""
    both = halves.first, halves.second
    members, order = torch.cat([half.members for half in both]).sort()
    reference = halves.reference((both[0].volume + both[1].volume) / 2, 2)
    align = _onward(reference, Alignment.joined([half.poses for half in both])[order])
    return _improved(context, halves.survey, members, align, reference, reference.band, MERGING)


def remade(context: Context, halves: Halves, whole: Solution) -> Solution:
    """The map at the poses as they are, in the halves' full band."""
    reference = halves.reference((halves.first.volume + halves.second.volume) / 2, 2)
    members, poses, weights = whole.members, whole.poses, whole.weights
    return _improved(
        context, halves.survey, members, lambda _, span: poses[span], reference, halves.band, HOLDING, weights
    )


def _anew(survey: Survey, reference: Reference, band: Band) -> Align:
    """Seeks each frame's pose among all."""
    coarse = reference.within(min(band, reference.band, key=len))
    return lambda rows, _: located(survey, coarse, reference, rows, survey.first_shifts(rows))


def _onward(reference: Reference, poses: Alignment) -> Align:
    return lambda rows, span: reference.polished(rows, poses[span], 2)


def _improved(
    context: Context,
    survey: Survey,
    members: Tensor,
    align: Align,
    reference: Reference,
    band: Band,
    effort: Effort,
    weights: Tensor | None = None,
) -> Solution:
    """One pass that aligns these frames and makes their map in `band`, and then the joint fit if they are few."""

    def work() -> tuple[Tensor, ...]:
        solution = _inserted(context, survey, members, align, reference, band, weights)
        if not _are_few(members, band):
            return solution.tensors()
        rows, support = survey.spectra.rows(members, band), survey.support(band)
        start = Reference(band, solution.volume * support, solution.noise.minimum(reference.noise), survey.spread)
        volume, poses = fitted(start, rows, solution.poses, solution.weights, survey.ridge, support, effort)
        misfits = solution.weights @ squared(rows.values - replace(start, volume=volume).templates(rows, poses))
        noise = _noise(survey, band, misfits / solution.weights.sum())
        return replace(solution, poses=poses, volume=volume, noise=noise).tensors()

    return Solution.of(context.step("refining", work))


def _inserted(
    context: Context,
    survey: Survey,
    members: Tensor,
    align: Align,
    reference: Reference,
    band: Band,
    given: Tensor | None,
) -> Solution:
    """What is inserted is the residual, so that the error of gridding is a share of that alone."""
    insertion, wide, misfits, found = Insertion(band), reference.within(band), reference.noise.new_zeros(len(band)), []
    pieces = math.ceil(len(members) / max(64, STREAMED_VALUES // len(band)))
    for span in torch.arange(len(members), device=band.device).tensor_split(pieces):
        rows = survey.spectra.rows(members[span], band)
        poses = align(rows, span)
        weights = credence(survey, reference, rows, poses).clamp_min(1e-6) if given is None else given[span]
        residuals = replace(rows, values=rows.values - wide.templates(rows, poses))
        insertion.add(residuals, poses, weights)
        misfits += weights @ squared(residuals.values)
        found.append((poses, weights))
        context.report("refining")
    poses, weights = Alignment.joined([poses for poses, _ in found]), torch.cat([weights for _, weights in found])
    noise = _noise(survey, band, misfits / weights.sum())
    return Solution(members, poses, weights, wide.volume + insertion.volume(survey.ridge * noise), noise)


def _are_few(members: Tensor, band: Band) -> bool:
    return len(members) <= FEW_FRAMES and len(members) * len(band) <= FEW_VALUES


def _noise(survey: Survey, band: Band, misfits: Tensor) -> Tensor:
    """For every shell. Beyond the band, nothing of the frames is explained."""
    return torch.cat([band.shell_means(misfits), survey.power[band.limit + 1 :]]).maximum(1e-7 * survey.power)

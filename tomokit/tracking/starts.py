"""What a scan says of its poses before any fit: its order, its extent, and first guesses."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from tomokit.numerics import wrap
from tomokit.tracking.beliefs import Belief
from tomokit.tracking.fit import STEADY, Start
from tomokit.tracking.moments import Moments

SPANS = (60, 120, 180, 270, 360, 540, 720)  # Degrees.
COMPARED_ORDERS, SAME_VIEW = 33, 0.6
COMPARED_FRAMES, ELSEWHERE, REVISITED = 1000, math.radians(30), 0.15
FAINT, MARGIN = 0.03, 1.05  # The object ends where it falls to this share of its peak. The window is so much wider.
LEAST_JITTER, ROUGHNESS = 0.003, 0.2  # Of centroids that shake: against the detector's width, and their own spread.
LEEWAY = 0.05  # How far a fit may move the axis, as a share of the detector's width.


def likeness(frames: Tensor) -> float:
    """The correlation from each of `frames` (L, ...) to the next, in the three patterns in which they differ most."""
    views = (frames - frames.mean(0)).flatten(1).double()
    scores = torch.linalg.eigh(views @ views.T)[1][:, -3:]
    return float((scores[1:] * scores[:-1]).sum(0).mean())


@dataclass(frozen=True)
class Record:
    """The frames, and what came with them."""

    lines: Tensor
    """(L, C, n): mixtures of the rows, of which the first shows the object's extent."""

    places: Tensor
    """(n,): the columns' places in detector pixels."""

    ordered: bool

    given: Tensor | None = None
    """(L,) radians, NaN where nothing was recorded."""

    spread: float | None = None
    """The standard deviation of their errors, if that is known."""

    axis: float | None = None
    """Where the axis is, if that is known."""

    may_shake: bool = True

    def beliefs(self, angles: Tensor, ticks: Tensor | None = None, along: Tensor | None = None) -> tuple[Belief, ...]:
        """Given angles may be bent only `along` something, such as time, that does not share their own errors."""
        beliefs = [Belief.smooth(angles, ticks)] if self.ordered else []
        if self.given is not None:
            beliefs.append(Belief.near(angles + wrap(self.given - angles), self.spread, along))
        return tuple(beliefs)

    def moments(self, shifts: list[Tensor], orders: int) -> Moments:
        """In one window about any of the `shifts` (L,): one that holds the object, or that the detector fills."""
        if self.is_whole:
            reaches = (((self.places - each[:, None]).abs() * self._inside).amax(1).quantile(0.98) for each in shifts)
            radius = MARGIN * max(reaches)
        else:
            radius = min(torch.minimum(each - self.places[0], self.places[-1] - each).quantile(0.1) for each in shifts)
            radius = radius / MARGIN
        return Moments.of(self.lines, self.places, max(4.0, float(radius)), orders)

    def start(self, angles: Tensor, shifts: Tensor | None = None) -> Start:
        """With no edge of the object in view, the moments cannot tell the axis, so the start's is all but held."""
        if self.ordered:
            angles = torch.cat([angles[:1], wrap(angles.diff())]).cumsum(0)
        leeway = LEEWAY * len(self.places) if self.is_whole else 0.5
        if shifts is None:
            shifts = self._centroid_shifts(angles)
            shifts = shifts if self.mirror_axis is None else shifts - shifts.mean() + self.mirror_axis
        axis, leeway = (float(shifts.mean()), leeway) if self.axis is None else (self.axis, 0.0)
        shifts = axis + (shifts - shifts.mean()) * self.may_shake
        return Start(angles, shifts, max(STEADY, float(shifts.std())), (axis - leeway, axis + leeway))

    def starts_in_order(self) -> list[Start]:
        """Steps that grow with the change between neighbouring frames, over several spans."""
        shifts = self._centroid_shifts(torch.linspace(0, math.pi, len(self.lines)).to(self.places))
        values = self.moments([shifts], COMPARED_ORDERS).at(shifts)[1:]
        changes = values.diff(dim=1).square()
        # Those moments count most that change least against their range, as noise does not.
        scales = changes.mean(1, keepdim=True) + 1e-300
        weights = (1 - scales / (2 * values.var(1, keepdim=True) + 1e-300)).clamp_min(0) / scales
        path = pad(((weights * changes).sum((0, 2)).sqrt() + 1e-9).cumsum(0), (1, 0))
        opposite, axis, match = self._opposite_view(0)
        mirrored = self.start(math.pi * path / path[opposite].clamp_min(path[-1] / 8), axis + shifts - shifts.mean())
        # A later view confirms that these are opposite, as the two sides of a symmetric object would not.
        later = int(torch.searchsorted(path, (path[-1] - path[opposite]).clamp_max(path[opposite]) / 2))
        second, other_axis, other_match = self._opposite_view(later)
        confirmed = later > 1 and other_match > SAME_VIEW and abs(other_axis - axis) < LEEWAY * len(self.places) / 2
        confirmed = confirmed and abs(float(path[second] - path[opposite] - path[later])) < float(path[later]) / 2
        if match > SAME_VIEW and confirmed:
            return [mirrored]
        if self.mirror_axis is not None:  # Nothing else then tells one span from another.
            return [replace(mirrored, held=opposite)]
        return [mirrored, *(self.start(math.radians(span) * path / path[-1]) for span in SPANS)]

    def contradicts(self, angles: Tensor) -> bool:
        """Whether many frames look more like one at quite another angle than like their neighbours in time.

        A stage that turned back does that to angles which only go on.
        """
        views, angles = (each[:: 1 + len(angles) // COMPARED_FRAMES] for each in (self.lines, angles))
        views = (views - views.mean(0)).flatten(1)
        distances = torch.cdist(views, views)
        beside = torch.maximum(distances.diagonal(1)[1:], distances.diagonal(1)[:-1])
        elsewhere = distances.masked_fill(wrap(angles[:, None] - angles).abs() < ELSEWHERE, math.inf).amin(1)[1:-1]
        return bool((elsewhere < 0.8 * beside).double().mean() > REVISITED)

    @cached_property
    def mirror_axis(self) -> float | None:
        """For an object with no edge in view: the axis about which some frame mirrors the first, if one does."""
        _, axis, match = self._opposite_view(0)
        return axis if match > SAME_VIEW and not self.is_whole else None

    def _opposite_view(self, frame: int) -> tuple[int, float, float]:
        """The frame whose detail is most like this one's mirror image, that mirror's axis, and their correlation."""
        width = len(self.places)
        # Entry s of a convolution pairs the columns whose numbers add up to s.
        scores = torch.fft.irfft((self._detail[frame] * self._detail).sum(1))[:, width // 2 : width // 2 + width]
        other, total = divmod(int(scores.argmax()), width)
        return other, float(self.places[0]) + (width // 2 + total) / 2, float(scores.max())

    @cached_property
    def _detail(self) -> Tensor:
        """The padded transforms of the frames, without what is smooth or does not turn, and of length one."""
        size, detail = 2 * (len(self.places) // 16) + 1, self.lines - self.lines.mean(0)
        detail = detail - avg_pool1d(detail, size, 1, size // 2, count_include_pad=False)
        return torch.fft.rfft(detail / detail.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30), 2 * len(self.places))

    def _centroid_shifts(self, angles: Tensor) -> Tensor:
        """The centre of the centroids' orbit, and their departures from it if those are too rough to be the orbit's."""
        weights, width = self.lines[:, 0].double(), len(self.places)
        centroids = (weights @ self.places / weights.sum(1).median()).nan_to_num(0, 0, 0)
        design = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
        # Over a narrow range of angles, the orbit is taken to be small.
        ridge = torch.diag(angles.new_tensor([0, 1e-3, 1e-3]) * len(angles))
        orbit = torch.linalg.solve(design.T @ design + ridge, design.T @ centroids)
        jitter = 0.6 * centroids[angles.argsort()].diff(n=2).abs().median()
        shaky = jitter > max(LEAST_JITTER * width, ROUGHNESS * float(centroids.std()))
        return (orbit[0] + (centroids - design @ orbit) * shaky).clamp(-width / 3, width / 3)

    @cached_property
    def is_whole(self) -> bool:
        """Whether most frames show both ends of the object."""
        return bool(self._inside.any() and self._inside[:, [0, -1]].any(1).double().mean() < 0.5)

    @cached_property
    def _inside(self) -> Tensor:
        """(L, n): where the object is."""
        size = 2 * (len(self.places) // 100) + 3
        profiles = avg_pool1d(self.lines[:, :1], size, 1, size // 2, count_include_pad=False)[:, 0]
        noise = 1.5 * (self.lines[:, 0] - profiles).abs().median() / math.sqrt(size)
        return profiles.abs() > FAINT * profiles.abs().amax(1).median() + 4 * noise

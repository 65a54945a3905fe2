"""Which of the suspects the residuals hold, and how much of each the image has taken up unseen.

An image can explain most of a steady fault, and in a scan of half a turn nearly all. So each suspect is first reduced
to the part that no image and no change of the poses could explain. That part alone is sought in the residuals, and
gives the size of the whole.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tomokit.assessment import suspects
from tomokit.assessment.patterns import Pattern, Sample
from tomokit.assessment.spectra import Spectra
from tomokit.assessment.views import Views, centred_chunks
from tomokit.interfaces import Estimate, Problem
from tomokit.numerics import conjugate_gradients, cosine_basis

MODES, BINS, PERIODS = 32, 120, 6  # Of the detector, the turn and the time. Smooth faults need no more.
FINEST = 0.7  # Of the detector's band. Beyond it, aliasing contradicts any image.
FITTING_STEPS = 16
SIGNIFICANT, MOST_SUSPECTS = 3.7, 4  # Standard errors; and how many may be combined.
STEADY, CHANGING = 4.0, 2.0  # A fault is seldom just a suspect, and does so many times the harm that this one would.
LEAD = 0.25  # A suspect is named only if its lead over other kinds is this share of what it leaves beyond noise.
ALIKE = 0.015  # Suspects that differ by less than this share cannot be told apart, as each is only a first order.
LEAST_VISIBLE = 2e-4  # The model's own errors would pass for a fault of which less than this share shows.


@dataclass(frozen=True)
class Attribution:
    name: str
    """That of the suspect which plainly explains most. If none does, it is that of a pattern of any shape."""

    values: Tensor
    """(BINS·PERIODS, seen columns): the whole fault, in each cell."""

    def pattern(self, sample: Sample, spectra: Spectra) -> Pattern:
        values = self.values[sample.cells]
        powers = (values @ cosine_basis(values.shape[1], values.device)).square().mean(0)
        gain = CHANGING if self.name.startswith("time") else STEADY
        return Pattern(self.name, float(powers @ spectra.image_weights(len(powers))), gain, 0.0, values)


@dataclass(frozen=True)
class Cells:
    """The projections pooled by angle and by time: (BINS, PERIODS, ...)."""

    counts: Tensor
    times: Tensor
    """From −1 to 1."""

    residuals: Tensor
    """The whitened means."""

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, angles: Tensor, views: Views) -> Self:
        """The residuals are taken at `angles`, from the whitened `views`."""
        times, cells = _times(angles), cells_of(angles)
        sums, first = angles.new_zeros(BINS * PERIODS + 1, views.table.shape[1] + 2), 0
        for rows, _ in centred_chunks(problem, estimate):
            part, first = slice(first, first + len(rows)), first + len(rows)
            terms = [torch.ones_like(rows[:, :1]), 2 * times[part, None] - 1, rows - views.at(angles[part])]
            sums.index_add_(0, cells[part], torch.cat(terms, dim=1))
        sums = sums[:-1].view(BINS, PERIODS, -1)
        means = sums / sums[..., :1].clamp_min(1)
        return cls(sums[..., :1], means[..., 1:2], means[..., 2:])


def cells_of(angles: Tensor) -> Tensor:
    """(L,): each projection's cell. Those with no angle go to one beyond the last."""
    bins = (angles.nan_to_num() * (BINS / (2 * math.pi))).round().long() % BINS
    periods = (_times(angles) * PERIODS).long().clamp_max(PERIODS - 1)
    return (bins * PERIODS + periods).masked_fill(angles.isnan(), BINS * PERIODS)


def _times(angles: Tensor) -> Tensor:
    return (torch.arange(len(angles), device=angles.device) + 0.5) / len(angles)


def attribute(problem: Problem, estimate: Estimate, cells: Cells, noise: float) -> Attribution | None:
    """The few suspects that best explain the residuals, or None if none stands out from the `noise`."""
    assert estimate.image is not None
    instrument, width = problem.instrument, problem.layers.shape[-1]
    angles = torch.arange(BINS, device=problem.device) * (2 * math.pi / BINS)
    views = problem.project(angles)(problem.representation.analyze(estimate.image))
    turning, offsets = (views.roll(-1, 0) - views.roll(1, 0)), torch.linspace(-1, 1, width, device=problem.device)
    # What the solver has fitted may have stood in for a part of the fault, so it is fitted again with each suspect.
    fitted = [views.square()] * bool(instrument.hardening) + [turning * offsets] * (instrument.beam is not None)
    fitted += [suspects.slope_of(views)] * bool(instrument.axis)
    poses = [turning] * (problem.angles is None)
    levelled = problem.raw is not None and not instrument.sampling.raw
    poses += [suspects.slope_of(views)] * (estimate.shifts is not None or levelled)

    named = [*(("", each) for each in fitted), *suspects.steady(views)]
    named = [(name, shape[:, None].expand(-1, PERIODS, -1)) for name, shape in named]
    courses = cells.times, cells.times.square() - 1 / 3
    named += [(name, course * shape[:, None]) for course in courses for name, shape in suspects.changing(views)]
    shapes = torch.stack([shape for _, shape in named])
    shapes = shapes / ((cells.counts * shapes.square()).sum((1, 2, 3), keepdim=True) + 1e-30).sqrt()

    slopes, columns = instrument.slope(views), cells.residuals.shape[-1]
    modes = cosine_basis(columns, problem.device)[:, : min(MODES, math.ceil(FINEST * columns))]
    readout = instrument.whiten(torch.eye(width, device=problem.device)) @ modes
    seen = torch.cat([(cells.residuals @ modes / noise)[None], (shapes * slopes[:, None]) @ readout])
    moves = [(each * slopes) @ readout for each in poses]
    visible = (cells.counts.sqrt() * _unexplained(problem, seen, cells.counts, moves, slopes, readout)).flatten(1)
    products = (visible @ visible.T).double().cpu()
    chosen, sizes, gains = _pursued(products[1:, 1:], products[0, 1:], len(fitted))
    if len(chosen) == len(fitted):
        return None
    values = noise * torch.tensordot(sizes.float().to(problem.device), shapes[chosen], 1)
    name = named[chosen[len(fitted)]][0]
    rival = max(float(gain) for gain, (other, _) in zip(gains, named, strict=True) if other != name)
    left = float(products[0, 0] - gains.max()) - int((cells.counts > 0).sum()) * modes.shape[1]
    is_shown = gains.max() - rival > max(SIGNIFICANT**2, LEAD * left, ALIKE * float(gains.max()))
    return Attribution(name if is_shown else "angle", values.flatten(0, 1)[:, instrument.seen(width)])


def _pursued(gram: Tensor, scores: Tensor, given: int) -> tuple[list[int], Tensor, Tensor]:
    """Orthogonal matching pursuit, after the first so many `given` shapes: those chosen, their sizes, and what
    each shape would have explained alone.
    """
    gram, chosen = gram + LEAST_VISIBLE * torch.eye(len(gram)), list(range(given))
    rounds = []
    for _ in range(MOST_SUSPECTS):
        shares = torch.linalg.solve(gram[chosen][:, chosen], gram[chosen])
        gains = (scores - scores[chosen] @ shares).square() / (gram.diagonal() - (gram[chosen] * shares).sum(0) + 1e-12)
        gains[chosen] = 0
        rounds.append(gains)
        if not gains.max() > SIGNIFICANT**2:
            break
        chosen.append(int(gains.argmax()))
    return chosen, torch.linalg.solve(gram[chosen][:, chosen], scores[chosen]), rounds[0]


def _unexplained(
    problem: Problem, values: Tensor, counts: Tensor, moves: list[Tensor], slopes: Tensor, readout: Tensor
) -> Tensor:
    """`values` (K, BINS, PERIODS, modes), less what an image and each cell's `moves` (BINS, modes) explain."""
    basis, totals = problem.representation, counts.sum(1)
    limit = (readout.shape[1] + 4) / (2 * (basis.size - sum(problem.instrument.sampling.unseen)))
    project = problem.project(torch.arange(BINS, device=problem.device) * (2 * math.pi / BINS), limit)
    band = (basis.frequencies <= limit).nonzero()[:, 0]
    free = torch.linalg.qr(torch.stack(moves, dim=2)).Q if moves else readout.new_zeros(BINS, readout.shape[1], 0)

    def unmovable(each: Tensor) -> Tensor:
        return each - torch.einsum("bmf,kb...f->kb...m", free, torch.einsum("bmf,kb...m->kb...f", free, each))

    def forward(spectra: Tensor) -> Tensor:
        whole = spectra.new_zeros(len(spectra), len(basis)).index_copy_(1, band, spectra)
        return unmovable((project(basis.from_spectral(whole)) * slopes) @ readout)

    def adjoint(table: Tensor) -> Tensor:
        return basis.to_spectral(project.T(table @ readout.T * slopes)).index_select(1, band)

    values, ramp = unmovable(values), basis.frequencies[band] + 0.5 / basis.size
    target = adjoint((counts * values).sum(2))
    image = conjugate_gradients(lambda x: adjoint(totals * forward(x)), target, None, FITTING_STEPS, lambda r: r * ramp)
    return values - forward(image)[:, :, None]

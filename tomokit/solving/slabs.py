"""Images at the output's size, from the whole projections and the angles found: a slab of rows at a time."""

import math
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tomokit.interfaces import Estimate, Finding, Instrument, Monitor, Problem, Representation, Sampling
from tomokit.interfaces.ray_transform import is_mirrored
from tomokit.interfaces.symmetry import with_equivalent_views
from tomokit.numerics import resample, shift
from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.prepared import Prepared
from tomokit.preparation.screening import FEWEST_PROJECTIONS
from tomokit.settings import Choice, Settings
from tomokit.solving.journal import Relay
from tomokit.solving.lanes import in_lanes
from tomokit.solving.posing import assemble, unit_scale
from tomokit.solving.shifts import EDGE, overhangs
from tomokit.storage.slices import Slices, pending_slabs
from tomokit.workers import Workers

SLAB_VALUES, SLAB_ROWS = 2**23, 4
"""The most values and rows in a slab. They do not depend on the workers, so neither does the result."""

SPARE = 1.1
PROBED_SIZE = 16

Item = TypeVar("Item")
Solved = tuple[NDArray[np.float32], tuple[Finding, ...]]


def fill_slices(
    slices: Slices, prepared: Prepared, method: "SlabSolver", monitor: Monitor, workers: Workers
) -> tuple[Finding, ...]:
    """Reconstruct each row that `slices` lacks, and return what the finisher had to say of them."""
    count, rows, width = prepared.line_integrals.shape
    height = min(SLAB_ROWS, max(1, SLAB_VALUES // (count * width + 4 * prepared.size**2)))
    missing = missing_rows(prepared, method.known)

    def read(wanted: range) -> NDArray[np.float32]:
        slab = np.asarray(prepared.line_integrals[:, wanted.start : wanted.stop], np.float32)[method.known]
        slab[missing[:, wanted.start : wanted.stop]] = np.nan
        return slab

    if workers.in_process:
        return gather(slices, rows, height, read, method, monitor, partial(_on_copies, device=method.settings.device))
    return gather(slices, rows, height, read, method, monitor, workers.map)


def missing_rows(prepared: Prepared, known: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """(known, rows): those that a frame never measured, as it had moved. A slice that needs them all keeps them."""
    integrals = prepared.line_integrals
    if not isinstance(integrals, LineIntegrals):
        return np.zeros((known.sum(), integrals.shape[1]), bool)
    seen = integrals.measured(np.flatnonzero(known), np.zeros(1))[..., 0]
    return ~seen & (seen.sum(0) >= FEWEST_PROJECTIONS)


def _on_copies(
    method: "SlabSolver", slabs: Iterable[NDArray[np.float32]], device: torch.device
) -> Generator[Solved, None, None]:
    """Each slab gets its own finisher, as on a cluster, in case that keeps anything in its attributes."""

    def solved(slab: NDArray[np.float32]) -> Solved:
        return replace(method, settings=replace(method.settings, finisher=copy(method.settings.finisher)))(slab)

    return in_lanes(solved, slabs, device)


def gather(
    slices: Slices,
    rows: int,
    height: int,
    read: Callable[[range], Item],
    method: Callable[..., Solved],
    monitor: Monitor,
    mapping: Callable[..., Generator[Solved, None, None]],
) -> tuple[Finding, ...]:
    """Fill `slices` up to `rows`, `height` at a time. `method` is given what `read` returns for each slab's slices."""
    slabs = map(read, pending_slabs(slices, rows, height))
    findings: dict[Finding, None] = {}
    solved: Generator[Solved, None, None]
    if rows <= height:
        solved = (method(slab, Relay(monitor, "final image")) for slab in slabs)
    else:
        monitor.progress(slices.done / rows, "volume")
        solved = mapping(method, slabs)
    with closing(solved):
        for images, found in solved:
            slices.append(images)
            findings |= dict.fromkeys(found)
            monitor.progress(slices.done / rows, "volume" if rows > height else "final image")
    return tuple(findings)


@dataclass(frozen=True, kw_only=True)
class SlabSolver:
    """All that the slabs share, so that every slice has the same frame, scale, instrument and noise level."""

    settings: Settings
    instrument: Instrument
    size: int

    columns: int
    """The detector's width in pixels of the image."""

    margin: int
    """The pixels on each side of the image that are reconstructed too, for an object that reaches beyond it.

    If it is negative, so many are left empty around a small object."""

    known: NDArray[np.bool_]
    angles: NDArray[np.float64]
    shifts: NDArray[np.float64] | None
    sigma: float
    symmetry: int

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        instrument: Instrument,
        angles: NDArray[np.float64],
        shifts: NDArray[np.float64] | None,
        settings: Settings,
        symmetry: int = 1,
        tight: Prepared | None = None,
    ) -> "SlabSolver":
        """`angles` and `shifts` are (kept,); NaN angles are skipped. A `tight` copy says where the object is."""
        sample, known, size = _sample(prepared), np.isfinite(angles), prepared.size
        columns = size - 2 * round(prepared.margin * size / prepared.field)
        zoom, overhung = columns / sample.shape[1], overhangs(sample, prepared.full_sigma) or prepared.interior
        margin = size // 4 if overhung and (prepared.interior or not prepared.margin) else 0
        shifts = None if shifts is None else np.nan_to_num(shifts[known])
        if not overhung and prepared.line_integrals.shape[1] > 1 and not settings.solver.needs_angles:
            margin = _spare_margin(tight or prepared, shifts, known, zoom)
        centre, beyond = 0.0 if shifts is None else float(np.median(shifts)), margin + (size - columns) // 2
        left, right = (max(0, math.ceil(beyond + side * centre * zoom - 0.01)) for side in (-1, 1))
        unseen = (left, right) if any(prepared.unseen) else (0, 0)
        sampling = Sampling(step=1 / zoom, centre=centre, scale=unit_scale(sample) * zoom, unseen=unseen)
        return cls(
            settings=_finishing(settings),
            instrument=replace(instrument, axis=0.0, sampling=sampling, unknown=frozenset()),
            size=size,
            columns=columns,
            margin=margin,
            known=known,
            symmetry=symmetry,
            angles=angles[known],
            shifts=None if shifts is None else shifts * zoom,
            sigma=detector_sigma(prepared, instrument) * sampling.scale * math.sqrt(min(1, zoom)),
        )

    def __call__(self, slab: NDArray[np.float32], monitor: Monitor | None = None) -> Solved:
        """(L, C, detector width) → (C, size, size). A slice is made without the frames whose row is NaN."""
        seen = ~np.isnan(slab[..., 0])
        if seen.all():
            return self._solved(slab, monitor)
        images, findings = np.empty((slab.shape[1], self.size, self.size), np.float32), list[Finding]()
        for views in np.unique(seen, axis=1).T:
            rows = (views == seen.T).all(1)
            fewer = replace(self, angles=self.angles[views], shifts=None if self.shifts is None else self.shifts[views])
            images[rows], found = fewer._solved(slab[views][:, rows], monitor)
            findings += found
        return images, tuple(dict.fromkeys(findings))

    def _solved(self, slab: NDArray[np.float32], monitor: Monitor | None) -> Solved:
        finisher, problem = self.settings.finisher, self.problem(self.on_grid(slab))
        estimate = finisher.solve(problem, None, monitor)
        unheeded = not (finisher.honours_instrument or self.instrument.is_parallel(problem.layers.shape[-1]))
        reason = f"The finisher {finisher.name!r} takes the beam as parallel, which it is not."
        return self.cropped(estimate, slab.shape[1]), (
            *estimate.findings,
            *[Finding("doubtful", reason, "Use --set finisher=tv.")] * unheeded,
        )

    def on_grid(self, frames: NDArray[np.float32], which: slice = slice(None)) -> Tensor:
        """Rows of the frames `which`: scaled, linear, centred, and on the columns of the image with its margin."""
        scaled = torch.from_numpy(frames * np.float32(self.instrument.sampling.scale))
        layers = resample(self.instrument.linearise(scaled), self.columns)
        shifts = None if self.shifts is None else torch.from_numpy(self.shifts[which])
        if self.margin < 0:
            return centred(layers, shifts, 0)[..., -self.margin : self.margin]
        return centred(layers, shifts, self.margin + (self.size - self.columns) // 2)

    def problem(self, layers: Tensor) -> Problem:
        known = {"sigma": self.sigma, "angles": self.angles, "instrument": self.instrument, "symmetry": self.symmetry}
        return with_equivalent_views(assemble(self.settings, layers, seed=None, shifts="none", **known))

    def cropped(self, estimate: Estimate, count: int) -> NDArray[np.float32]:
        """(count, size, size): the finisher's images without their margin, in the input's units."""
        images, width = estimate.image, self.size + 2 * self.margin
        if images is None or images.numel() != count * width**2:
            raise RuntimeError(f"Solver {self.settings.finisher.name!r} must return one image for each layer.")
        cropped = pad(images.detach().reshape(-1, width, width), [-self.margin] * 4).cpu().numpy()
        return cropped / np.float32(self.instrument.sampling.scale)


def _spare_margin(prepared: Prepared, shifts: NDArray[np.float64] | None, known: NDArray[np.bool_], zoom: float) -> int:
    """Minus the pixels on each side of a volume that the working frame, and so the object, never reaches."""
    travel = (0 if prepared.offsets is None else prepared.offsets[known]) - (0 if shifts is None else shifts)
    reach = zoom * (SPARE * prepared.step * prepared.layers.shape[-1] / 2 + np.abs(travel).max())
    spare = math.floor(prepared.size / 2 - reach)
    return -spare if spare > prepared.size / 8 else 0


def detector_sigma(prepared: Prepared, instrument: Instrument) -> float:
    """The noise in one detector pixel. A fit to binned data says little of it."""
    fitted = instrument.sigma is not None and instrument.sampling.step < 1.5 and not instrument.sampling.mixed
    return instrument.sigma or 0 if fitted else prepared.full_sigma


def centred(layers: Tensor, shifts: Tensor | None, margin: int) -> Tensor:
    """(L, C, n) → (L, C, n + 2·margin), with `shifts` (L,) undone and nothing wrapped round.

    With a margin, what the detector missed is filled by a fade from the edge's level to zero, as a cliff
    there would give a bright rim and a cupped image. With none, the edges are empty and zeros continue them.
    """
    reach = 0 if shifts is None else math.ceil(shifts.abs().max()) + 1
    if margin + reach == 0:
        return layers
    distance = torch.arange(1, margin + reach + 1) / (margin + 1)
    fade = torch.cos(distance.clamp_max(1) * (math.pi / 2)).square() * (distance < 1)
    left, right = layers[..., :EDGE].mean(-1, keepdim=True), layers[..., -EDGE:].mean(-1, keepdim=True)
    wide = torch.cat([left * fade.flip(0), layers, right * fade], -1)
    return wide if shifts is None else shift(wide, -shifts[:, None])[..., reach:-reach]


def _sample(prepared: Prepared) -> NDArray[np.float32]:
    """(any, detector width): a few hundred projections of a few rows spread over the stack."""
    count, rows, _ = prepared.line_integrals.shape
    chosen = np.unique(((np.arange(5) + 0.5) * rows / 5).astype(int)).tolist()
    return np.concatenate([prepared.line_integrals[:: 1 + count // 256, row] for row in chosen])


def _finishing(settings: Settings) -> Settings:
    """The settings with the finisher's own representation, since the one that found the angles may not scale.

    A projector that is not the usual parallel one stays, and its representation with it if it serves no other.
    """
    name, registry, projector = settings.finisher.default_representation, settings.registry, settings.projector
    if settings.solver.needs_angles or name == settings.run.representation:
        return settings
    representation = registry.get(Representation, name)
    usual = projector.part is registry.projector_for(settings.representation.part)
    if usual and is_mirrored(projector.build(settings.representation.part(PROBED_SIZE))):
        part = registry.projector_for(representation)
        projector = Choice(part, part.options_type())
    elif not projector.part.serves(representation):
        return settings
    return replace(settings, representation=Choice(representation, representation.options_type()), projector=projector)

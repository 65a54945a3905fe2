"""Volumes whose slices cannot be made one by one, because the beam is a cone or the axis nods."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Finding, Monitor, Slab, Solver
from tomokit.preparation.prepared import Prepared
from tomokit.solving.instruments import NEGLIGIBLE_TILT, source_distance
from tomokit.solving.slabs import SlabSolver, Solved, fill_slices, gather, missing_rows
from tomokit.storage.slices import Slices
from tomokit.workers import Workers

SLAB_VOXELS, SLAB_VALUES, FEWEST_SLICES = 2**24, 2**25, 8
"""They bound a slab's slices and as many rows of the frames. Slabs are thick, since neighbours share many rows."""

OVERLAP = 4
"""The slices on each side of a slab whose rows it is given too, so that a prior need leave no seam."""

LOBES = 3
"""Of the Lanczos kernel that takes rows to voxels of another size, and those back to slices."""

BLOCK_VALUES = 2**21
"""How much of the frames is resampled at a time."""

Rows = tuple[range, range, NDArray[np.float32]]
"""The slices that are wanted, the rows that see them, and those rows of the frames."""


def fill_volume(
    slices: Slices,
    prepared: Prepared,
    flat: SlabSolver,
    nods: NDArray[np.float64] | None,
    monitor: Monitor,
    workers: Workers,
) -> tuple[Finding, ...]:
    """As `fill_slices`, but along the true rays if those leave their slices. `nods` is (kept,)."""
    method, finisher = VolumeSolver.of(prepared, flat, nods), flat.settings.finisher
    if not method.mixes_slices:
        return fill_slices(slices, prepared, flat, monitor, workers)
    if type(finisher).solve_slab is Solver.solve_slab:
        cause = "The beam is a cone" if math.isfinite(method.distance) else "The axis nods"
        reason = f"{cause}, but {finisher.name!r} makes each slice from one row alone, which blurs the volume."
        finding = Finding("doubtful", reason, "Use --set finisher=tv.")
        return (*fill_slices(slices, prepared, flat, monitor, workers), finding)

    count, rows, width = prepared.line_integrals.shape
    height = max(FEWEST_SLICES, min(SLAB_VOXELS // method.width**2, SLAB_VALUES // (count * width)))
    height = math.ceil(rows / math.ceil(rows / height))

    def read(wanted: range) -> Rows:
        seeing = method.rows_that_see(wanted)
        frames = np.asarray(prepared.line_integrals[:, seeing.start : seeing.stop], np.float32)
        return wanted, seeing, frames if flat.known.all() else frames[flat.known]

    return gather(slices, rows, height, read, method, monitor, workers.map)


@dataclass(frozen=True, kw_only=True)
class VolumeSolver:
    """Makes a slab on cubic voxels, and from those the slices: one at the height of each row."""

    flat: SlabSolver
    """What is shared with slices that are made one by one: the grid, the angles, the shifts and the noise."""

    missing: NDArray[np.bool_]
    """(L, rows): those that a frame never measured."""

    nods: NDArray[np.float64]

    distance: float
    """The source's, in voxels."""

    rows: int

    level: float
    """The row that lies in the plane of the source."""

    @classmethod
    def of(cls, prepared: Prepared, flat: SlabSolver, nods: NDArray[np.float64] | None) -> "VolumeSolver":
        distance, rows = source_distance(flat.instrument), prepared.line_integrals.shape[1]
        return cls(
            flat=flat,
            missing=missing_rows(prepared, flat.known),
            nods=np.zeros(len(flat.angles)) if nods is None else np.nan_to_num(nods[flat.known]),
            distance=distance / flat.instrument.sampling.step,
            rows=rows,
            level=(rows - 1) / 2 if math.isinf(distance) or prepared.source_row is None else prepared.source_row,
        )

    @property
    def width(self) -> int:
        return self.flat.size + 2 * self.flat.margin

    @property
    def zoom(self) -> float:
        """Voxels for each detector pixel."""
        return 1 / self.flat.instrument.sampling.step

    @property
    def mixes_slices(self) -> bool:
        farthest = self.zoom * max(self.level, self.rows - 1 - self.level)
        steepest = np.abs(self.nods).max() + farthest / abs(self.distance)
        return self.rows > 1 and steepest * self.width / 2 > NEGLIGIBLE_TILT * self.zoom

    def rows_that_see(self, wanted: range) -> range:
        """The rows on which the shadow of these slices, and of their overlap, falls in any frame."""
        voxels = self._voxels(wanted, self._kernel_reach + OVERLAP)
        heights = self._height(np.array([voxels[0], voxels[-1]]))[:, None, None]
        depths, cos, sin = np.array([[-0.5], [0.5]]) * self.width, np.cos(self.nods), np.sin(self.nods)
        shadow = (heights * cos + depths * sin) / (1 + (depths * cos - heights * sin) / self.distance).clip(1e-3)
        reach = LOBES / min(1, self.zoom)
        first = math.floor(self.level - shadow.max() / self.zoom - reach)
        last = math.ceil(self.level - shadow.min() / self.zoom + reach)
        return range(max(0, min(first, wanted.start)), min(self.rows, max(last + 1, wanted.stop)))

    def __call__(self, item: Rows, monitor: Monitor | None = None) -> Solved:
        """(L, rows that see, detector width) → (wanted slices, size, size)."""
        (wanted, seeing, frames), flat = item, self.flat
        rows, voxels = self._voxels(seeing, 0), self._voxels(wanted, self._kernel_reach)
        layers = torch.empty(len(frames), len(rows), self.width)
        to_voxels = _lanczos(self._row(np.array(rows)) - seeing.start, len(seeing), self.zoom)
        for block in _blocks(frames):
            levelled = flat.on_grid(frames[block], block)
            layers[block] = levelled if self.zoom == 1 else to_voxels @ levelled
        self._fill_missing(layers, rows)
        problem = flat.problem(layers)
        slab = Slab(
            problem=replace(problem, sigma=problem.sigma * math.sqrt(min(1, self.zoom))),
            nods=torch.as_tensor(np.tile(self.nods, flat.symmetry), dtype=torch.float32, device=problem.device),
            source_distance=self.distance,
            top_row=float(self._height(np.array(rows.start))),
            top_slice=float(self._height(np.array(voxels.start))),
            slices=len(voxels),
        )
        estimate = flat.settings.finisher.solve_slab(slab, monitor or Monitor())
        images = flat.cropped(estimate, len(voxels))
        if self.zoom == 1:
            return images, estimate.findings
        places = (np.array(wanted) - self._row(np.array(voxels.start))) * self.zoom
        return np.tensordot(_lanczos(places, len(voxels), 1 / self.zoom).numpy(), images, 1), estimate.findings

    def _fill_missing(self, layers: Tensor, voxels: range) -> None:
        """A slab has no weights. A missing row's weight goes to the frame nearest in angle that measured it."""
        angles = self.flat.angles
        for layer, row in enumerate(np.rint(self._row(np.array(voxels))).astype(int).clip(0, self.rows - 1)):
            lacking, having = np.flatnonzero(self.missing[:, row]), np.flatnonzero(~self.missing[:, row])
            layers[lacking, layer] = layers[having[np.cos(angles[lacking, None] - angles[having]).argmax(1)], layer]

    @property
    def _kernel_reach(self) -> int:
        """How many layers of voxels a slice needs on each side."""
        return 0 if self.zoom == 1 else math.ceil(LOBES * max(1, self.zoom))

    def _voxels(self, rows: range, overlap: int) -> range:
        """The numbers of the layers of voxels that lie within `rows`, and of `overlap` more on each side."""
        first, stop = round(rows.start * self.zoom), round(rows.stop * self.zoom)
        return range(first - overlap, max(stop, first + 1) + overlap)

    def _row(self, voxels: NDArray[np.int64]) -> NDArray[np.float64]:
        return (voxels + 0.5) / self.zoom - 0.5

    def _height(self, voxels: NDArray[np.int64]) -> NDArray[np.float64]:
        return (self.level - self._row(voxels)) * self.zoom


def _blocks(frames: NDArray[np.float32]) -> Iterator[slice]:
    count = max(1, BLOCK_VALUES // frames[0].size)
    return (slice(first, first + count) for first in range(0, len(frames), count))


def _lanczos(places: NDArray[np.float64], count: int, band: float) -> Tensor:
    """(places, count): from samples to their values at `places`, keeping the share `band` of the frequencies."""
    lags = (places.clip(0, count - 1)[:, None] - np.arange(count)) * min(1, band)
    weights = np.sinc(lags) * np.sinc(lags / LOBES) * (np.abs(lags) < LOBES)
    return torch.from_numpy(weights / weights.sum(1, keepdims=True)).float()

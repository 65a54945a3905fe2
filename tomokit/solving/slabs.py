"""Images at the output's size, from the whole projections and the angles found: a slab of rows at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Finding, Monitor, Representation
from tomokit.numerics import resample, shift
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Choice, Settings
from tomokit.solving.journal import Relay
from tomokit.solving.posing import assemble, unit_scale
from tomokit.solving.shifts import EDGE, overhangs
from tomokit.storage.slices import Slices
from tomokit.workers import Workers

SLAB_VALUES, SLAB_ROWS = 2**23, 16
"""The most values and rows in a slab. They do not depend on the workers, so neither does the result."""

Solved = tuple[NDArray[np.float32], tuple[Finding, ...]]


def fill_slices(
    slices: Slices,
    prepared: Prepared,
    angles: NDArray[np.float64],
    shifts: NDArray[np.float64] | None,
    settings: Settings,
    monitor: Monitor,
    workers: Workers,
) -> tuple[Finding, ...]:
    """Reconstruct each row that `slices` lacks, and return what the finisher had to say of them.

    `angles` and `shifts` are (kept,); NaN angles are skipped.
    """
    count, rows, width = prepared.line_integrals.shape
    known = np.isfinite(angles)
    method = _SlabSolver.of(prepared, angles[known], None if shifts is None else shifts[known], settings)
    height = min(SLAB_ROWS, max(1, SLAB_VALUES // (count * width + 4 * prepared.size**2)))
    slices.done -= slices.done % height if slices.done < rows else 0

    def slabs() -> Iterator[NDArray[np.float32]]:
        for first in range(slices.done, rows, height):
            yield np.asarray(prepared.line_integrals[:, first : first + height], np.float32)[known]

    findings: dict[Finding, None] = {}
    solved: Iterator[Solved]
    if rows <= height:
        solved = (method(slab, Relay(monitor, "final image")) for slab in slabs())
    else:
        monitor.progress(slices.done / rows, "volume")
        solved = workers.map(method, slabs())
    for images, found in solved:
        slices.append(images)
        findings |= dict.fromkeys(found)
        monitor.progress(slices.done / rows, "volume" if rows > height else "final image")
    return tuple(findings)


@dataclass(frozen=True, kw_only=True)
class _SlabSolver:
    """All that the slabs share, so that every slice has the same frame, scale and noise level."""

    settings: Settings
    size: int
    margin: int
    angles: NDArray[np.float64]
    shifts: NDArray[np.float64] | None
    scale: float
    sigma: float

    @classmethod
    def of(
        cls, prepared: Prepared, angles: NDArray[np.float64], shifts: NDArray[np.float64] | None, settings: Settings
    ) -> "_SlabSolver":
        sample = _sample(prepared)
        zoom = prepared.size / sample.shape[1]
        margin = prepared.size // 4 if overhangs(sample, prepared.full_sigma) else 0
        scale = unit_scale(sample) * zoom
        return cls(
            settings=_finishing(settings),
            size=prepared.size,
            margin=margin,
            angles=angles,
            shifts=None if shifts is None else np.nan_to_num(shifts) * zoom,
            scale=scale,
            sigma=prepared.full_sigma * scale * math.sqrt(min(1, zoom)),
        )

    def __call__(self, slab: NDArray[np.float32], monitor: Monitor | None = None) -> Solved:
        """(L, C, detector width) → (C, size, size)."""
        layers = resample(torch.from_numpy(slab * np.float32(self.scale)), self.size)
        layers = centred(layers, None if self.shifts is None else torch.from_numpy(self.shifts), self.margin)
        problem = assemble(self.settings, layers, sigma=self.sigma, angles=self.angles, shifts="none")
        estimate = self.settings.finisher.solve(problem, None, monitor)
        images, width = estimate.image, layers.shape[-1]
        if images is None or images.numel() != slab.shape[1] * width**2:
            raise RuntimeError(f"Solver {self.settings.finisher.name!r} must return one image for each layer.")
        inner = slice(self.margin, self.margin + self.size)
        cropped = images.detach().reshape(-1, width, width)[:, inner, inner].cpu().numpy()
        return cropped / np.float32(self.scale), estimate.findings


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
    """The settings with the finisher's own representation: the one that found the angles may not scale."""
    name = settings.finisher.default_representation
    if settings.solver.needs_angles or name == settings.run.representation:
        return settings
    representation = settings.registry.get(Representation, name)
    projector = settings.registry.projector_for(representation)
    return replace(
        settings,
        representation=Choice(representation, representation.options_type()),
        projector=Choice(projector, projector.options_type()),
    )

"""Cone-beam projections of a volume, summed over upright planes at one depth after another.

The rays are first followed to a virtual detector, which holds the axis. The plane at depth d appears on it shrunk by
m = 1 + d/D and raised by d·sin(nod). So all slices share the sampling across the plane, all frames share the shrinking
along the axis, and the raising is a phase. One homography for each frame then leads to the real detector.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, grid_sample, pad

from tomokit.geometry import Geometry
from tomokit.numerics.resampling import cosine_basis

FINER = 3
"""The virtual detector is refined by this factor, so that bicubic interpolation hardly blurs it."""

MARGIN = 2
"""The pixels by which it reaches beyond what is needed, for that interpolation."""

KEPT_SAMPLES, BATCH_PIXELS = 2**22, 2**18
"""The most samples whose taps are kept between calls, and the most pixels that are warped at once."""

BICUBIC, ZERO_PADDING = 2, 0


@dataclass(frozen=True)
class _Plane:
    """Where the rays of all frames' virtual columns cross one depth: four cells (rays, 4) of a slice, and weights."""

    cells: Tensor
    weights: Tensor
    cell_count: int

    def sample(self, table: Tensor) -> Tensor:
        return embedding_bag(self.cells, table, mode="sum", per_sample_weights=self.weights)

    def spread(self, samples: Tensor) -> Tensor:
        rays, starts, weights = self._transposed
        return embedding_bag(rays, samples, starts, mode="sum", per_sample_weights=weights)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The taps grouped by cell, so that the adjoint gathers too."""
        cells, order = self.cells.flatten().sort(stable=True)
        every_cell = torch.arange(self.cell_count, dtype=cells.dtype, device=cells.device)
        starts = torch.searchsorted(cells, every_cell, out_int32=True)
        return order.int() >> 2, starts, self.weights.flatten().index_select(0, order)


class DepthPlanes:
    """(slices, n, n) → (L, rows, columns) and its adjoint."""

    def __init__(self, geometry: Geometry, volume: tuple[int, int], frame: tuple[int, int], height: float) -> None:
        poses = torch.stack([geometry.angles, *geometry.shifts.T, geometry.slants, geometry.nods, geometry.scales])
        distance = geometry.source_distance
        (slices, size), nods, device = volume, poses[4], poses.device
        self.poses, self.size, self.frame, self.distance = poses, size, frame, distance
        self.levels = height - _centred(slices, device)
        deepest = min(size / 2 / float(nods.cos().min()), abs(distance) - 1)
        self.depths = [step - deepest // 1 + 0.5 for step in range(2 * int(deepest))] or [0.0]

        # The virtual detector covers what the frames see of the cylinder's shadow.
        ends = [_centred(side, device)[[0, -1]] for side in frame]
        across, up, _ = self._on_virtual_detector(slice(None), *ends)
        widest = size / 2 / math.sqrt(1 - (deepest / distance) ** 2)
        left, right = (min(max(float(end), -widest), widest) for end in across.aminmax())
        shadow = torch.stack(
            [
                (level + depth * nods.sin()) / (1 + depth / distance)
                for level in self.levels[[0, -1]]
                for depth in (-deepest, deepest)
            ]
        )
        lowest, highest = float(shadow.min()) - 1, float(shadow.max()) + 1
        bottom, top = (min(max(float(end), lowest), highest) for end in up.aminmax())
        self.columns, self.rows = _lattice(left, right, frame[1], device), _lattice(bottom, top, frame[0], device)

        period = math.ceil(max(highest - bottom, top - lowest)) + MARGIN | 1
        self.frequencies = torch.arange(period // 2 + 1, device=device) / period
        waves = _turns(self.rows[:, None] * self.frequencies) * ((self.frequencies > 0) + 1.0) / period
        self.to_rows = torch.view_as_real(waves).flatten(1)
        self.to_columns = _refinement(len(self.columns[::FINER]), device)
        # Bilinear sampling blurs by sinc², which is undone beforehand. A border of zeros takes the rays that miss.
        modes, blur = cosine_basis(size, device), (torch.arange(size, device=device) / (2 * size)).sinc().square()
        self.sharpening = pad(modes / blur @ modes.T, (0, 0, 1, 2))
        self.kept: dict[float, _Plane] = {}

    def forward(self, volume: Tensor) -> Tensor:
        pencils = (self.sharpening @ volume @ self.sharpening.T).flatten(1).T.contiguous()
        shape = (self.poses.shape[1], self.to_columns.shape[1], len(self.frequencies))
        spectra = volume.new_zeros(shape, dtype=torch.complex64)
        for plane, shrinking, raising in self._planes():
            samples = plane.sample(pencils @ shrinking)
            spectra.addcmul_(torch.view_as_complex(samples.view(*shape, 2)), raising)
        frames = volume.new_empty(shape[0], *self.frame)
        for chosen, grid, lengths in self._warps():
            virtual = self.to_rows @ (self.to_columns @ torch.view_as_real(spectra[chosen]).flatten(2)).mT
            frames[chosen] = grid_sample(virtual[:, None], grid, "bicubic", align_corners=True)[:, 0] * lengths
        return frames

    def adjoint(self, frames: Tensor) -> Tensor:
        parts = frames.new_empty(len(frames), self.to_columns.shape[1], self.to_rows.shape[1])
        for chosen, grid, lengths in self._warps():
            blank = frames.new_zeros(len(grid), 1, len(self.rows), len(self.columns))
            virtual, _ = torch.ops.aten.grid_sampler_2d_backward(
                (frames[chosen] * lengths)[:, None], blank, grid, BICUBIC, ZERO_PADDING, True, [True, False]
            )
            parts[chosen] = self.to_columns.T @ (virtual[:, 0].mT @ self.to_rows)
        spectra, side = torch.view_as_complex(parts.unflatten(2, (-1, 2))), len(self.sharpening)
        pencils, raised = frames.new_zeros(side**2, len(self.levels)), torch.empty_like(spectra)
        for plane, shrinking, raising in self._planes():
            torch.mul(spectra, raising.conj(), out=raised)
            pencils.addmm_(plane.spread(torch.view_as_real(raised).view(-1, parts.shape[2])), shrinking.T)
        return self.sharpening.T @ pencils.T.reshape(-1, side, side) @ self.sharpening

    def _planes(self) -> Iterator[tuple[_Plane, Tensor, Tensor]]:
        """Each depth's taps, its matrix from slices to the virtual column's spectrum, and each frame's phases."""
        rays, rise = self.poses.shape[1] * self.to_columns.shape[1], self.poses[4, :, None, None].sin()
        for depth in self.depths:
            plane, scale = self.kept.get(depth) or self._plane(depth), 1 + depth / self.distance
            if len(self.kept) * rays < KEPT_SAMPLES:
                self.kept[depth] = plane
            own = self.frequencies / scale
            shrinking = _turns(self.levels[:, None] * own) * ((own < 0.5) / scale)
            yield plane, torch.view_as_real(shrinking).flatten(1), _turns(depth * rise * own)

    def _plane(self, depth: float) -> _Plane:
        angles, size, side = self.poses[0, :, None], self.size, len(self.sharpening)
        across, behind = self.columns[::FINER] * (1 + depth / self.distance), depth * self.poses[4, :, None].cos()
        rows = ((size + 1) / 2 - behind * angles.cos() - across * angles.sin()).clamp_(0, size + 1).flatten()
        columns = ((size + 1) / 2 - behind * angles.sin() + across * angles.cos()).clamp_(0, size + 1).flatten()
        first, down, right = rows.int() * side + columns.int(), rows.frac(), columns.frac()
        both = down * right
        cells = torch.stack([first, first + 1, first + side, first + side + 1], 1)
        return _Plane(cells, torch.stack([1 - down - right + both, right - both, down - both, both], 1), side**2)

    def _warps(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        count, device = max(1, BATCH_PIXELS // (len(self.rows) * len(self.columns))), self.poses.device
        for first in range(0, self.poses.shape[1], count):
            chosen = slice(first, first + count)
            across, up, lengths = self._on_virtual_detector(chosen, *(_centred(side, device) for side in self.frame))
            places = [(at - on[0]) * (2 / (on[-1] - on[0])) - 1 for at, on in ((across, self.columns), (up, self.rows))]
            yield chosen, torch.stack(places, -1), lengths

    def _on_virtual_detector(self, chosen: slice, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the pixels' rays meet it, and the length of each from one depth to the next."""
        _, across, down, slants, nods, scales = self.poses[:, chosen, None, None]
        right, above = (columns - across) / scales, (down - rows[:, None]) / scales
        u, v = right * slants.cos() + above * slants.sin(), above * slants.cos() - right * slants.sin()
        stretch = 1 / (1 + v * (nods.tan() / self.distance)).clamp_min(1e-3)
        lengths = stretch * (1 + (u.square() + v.square()) / self.distance**2).sqrt()
        return u * stretch, v * stretch / nods.cos(), lengths


def _centred(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device) - (count - 1) / 2


def _lattice(low: float, high: float, pixels: int, device: torch.device) -> Tensor:
    """Fine steps from below `low` to above `high`, which begin and end on the lattice of so many centred pixels."""
    centre = (pixels - 1) / 2
    first, last = math.floor(low + centre) - MARGIN, math.ceil(high + centre) + MARGIN
    return torch.arange(first * FINER, last * FINER + 1, device=device) / FINER - centre


def _refinement(count: int, device: torch.device) -> Tensor:
    """(fine steps, count): the samples' cosine series, which does not ring at the ends."""
    places = torch.arange((count - 1) * FINER + 1, device=device)[:, None] / FINER + 0.5
    orders = torch.arange(count, device=device)
    waves = (places * orders * (math.pi / count)).cos() * (((orders > 0) + 1.0) / count).sqrt()
    return waves @ cosine_basis(count, device).T


def _turns(fractions: Tensor) -> Tensor:
    return torch.complex((math.tau * fractions).cos(), -(math.tau * fractions).sin())

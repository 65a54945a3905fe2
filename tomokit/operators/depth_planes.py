"""Cone-beam projections of a volume, summed over upright planes at one depth after another.

The rays are first followed to a virtual detector, which holds the axis. The plane at depth d appears on it shrunk by
m = 1 + d/D and raised by d·sin(nod). So all slices share the sampling across the plane, all frames share the shrinking
along the axis, and the raising is a phase. One homography for each frame then leads to the real detector.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit.geometry import Geometry
from tomokit.numerics.resampling import cosine_basis
from tomokit.operators.gridding import SparseRows, Stencil, centred, phase, spline_taper, spline_taps

FINER = 2
"""The virtual detector is oversampled by this factor."""

WIDEST_FINE = 128
"""So are slices up to this width. An error that depends on the view warps the angles that are fitted to a nearly round
object, and those are fitted to small volumes. Wider ones save the memory, and err by a few parts in a thousand."""

MARGIN = 2
"""The samples by which a slice and the virtual detector reach beyond what is needed, for the interpolation."""

BORDER = 3
"""The cells of zeros around both, which is the width of the spline."""

KEPT_SAMPLES, BATCH_PIXELS = 2**21, 2**15
"""The most samples whose taps are kept between calls, and the most pixels that are warped at once."""


class _Plane(NamedTuple):
    """What one depth adds to the virtual detectors' spectra (columns, L, frequencies)."""

    columns: slice
    """Those whose rays pass through the cylinder there."""

    crossings: SparseRows
    """From a slice's cells to those rays."""

    shrinking: Tensor
    """(slices, 2·frequencies): from the slices to a column's spectrum."""

    raising: Tensor
    """(L, frequencies)."""


class DepthPlanes:
    """(slices, n, n) → (L, rows, columns) and its adjoint."""

    def __init__(self, geometry: Geometry, volume: tuple[int, int], frame: tuple[int, int], height: float) -> None:
        (slices, size), distance, device = volume, geometry.source_distance, geometry.scales.device
        self.geometry, self.frame, self.distance = geometry, frame, distance
        self.angles, self.nods, self.slants = geometry.angles, geometry.nods, geometry.slants
        self.radius = size / 2 + MARGIN
        self.levels = height - centred(slices, device)
        self.least_cosine = float(self.nods.cos().min())
        deepest = min(size / 2 / self.least_cosine, abs(distance) - 1)

        # The virtual detector covers what the frames see of the cylinder's shadow.
        across, up, _ = self._on_virtual_detector(slice(None), *(centred(side, device)[[0, -1]] for side in frame))
        widest = size / 2 / math.sqrt(1 - (deepest / distance) ** 2)
        left, right = (min(max(float(end), -widest), widest) for end in across.aminmax())
        shadow = torch.stack(
            [
                (level + depth * self.nods.sin()) / (1 + depth / distance)
                for level in self.levels[[0, -1]]
                for depth in (-deepest, deepest)
            ]
        )
        lowest, highest = float(shadow.min()) - 1, float(shadow.max()) + 1
        bottom, top = (min(max(float(end), lowest), highest) for end in up.aminmax())
        self.columns, self.rows = _lattice(left, right, frame[1], device), _lattice(bottom, top, frame[0], device)

        # A sum is the integral if its step is shorter than every wave along the ray. Waves within a slice are held
        # to half a cycle per voxel in every direction, which is also all that a parallel frame sees of them.
        sideways, rise = max(-left, right) / distance, max(-bottom, top) / abs(distance)
        self.step = 1.9 / (math.hypot(1, sideways) + rise + float(self.nods.sin().abs().max()))
        count = max(1, math.floor(min(2 * deepest / self.step + 2, 2 * (abs(distance) - 1) / self.step + 1)))
        self.depths = [(index - (count - 1) / 2) * self.step for index in range(count)]

        period = math.ceil(max(highest - bottom, top - lowest)) + MARGIN | 1
        self.frequencies = torch.arange(period // 2 + 1, device=device) / period
        gains = ((self.frequencies > 0) + 1.0) / period / spline_taper(self.frequencies / FINER)
        waves = torch.view_as_real(phase(self.rows[:, None] * self.frequencies) * gains).flatten(1)
        self.to_rows = pad(waves, (0, 0, BORDER, BORDER))
        self.left, self.width = float(self.columns[0]), len(self.columns[::FINER])
        self.to_columns = _fine_cosines(self.width, FINER, device) @ cosine_basis(self.width, device).T

        wide, self.oversampling = size + 2 * MARGIN, FINER if size <= WIDEST_FINE else 1
        self.to_modes = cosine_basis(wide, device)[MARGIN:-MARGIN].T
        orders = torch.arange(wide, device=device)
        self.band = orders[:, None].square() + orders.square() <= wide**2
        self.to_cells = _fine_cosines(wide, self.oversampling, device)
        self.kept_planes: dict[float, _Plane] = {}
        self.kept_warps: dict[int, Stencil] = {}

    def forward(self, volume: Tensor) -> Tensor:
        modes = (self.to_modes @ volume @ self.to_modes.T * self.band).permute(1, 2, 0)
        pencils = (self.to_cells @ (self.to_cells @ modes).flatten(1)).view(-1, len(self.levels))
        parts = volume.new_zeros(self.width, len(self.geometry), self.to_rows.shape[1])
        scratch = torch.empty_like(parts)  # Fresh memory for each plane would cost more than its arithmetic.
        for columns, crossings, shrinking, raising in self._planes():
            torch.mm(crossings.forward(pencils), shrinking, out=scratch[columns].flatten(0, 1))
            _complex(parts[columns]).addcmul_(_complex(scratch[columns]), raising)
        frames = volume.new_empty(len(self.geometry), *self.frame)
        for chosen, warp in self._warps():
            virtual = self.to_columns @ (parts[:, chosen].contiguous() @ self.to_rows.T).flatten(1)
            frames[chosen] = warp.gather(virtual.flatten()).view(-1, *self.frame)
        return frames

    def adjoint(self, frames: Tensor) -> Tensor:
        parts = frames.new_empty(self.width, len(frames), self.to_rows.shape[1])
        for chosen, warp in self._warps():
            virtual = frames.new_zeros(len(self.to_columns), len(frames[chosen]) * len(self.to_rows))
            warp.scatter(frames[chosen].flatten(), virtual.view(-1))
            parts[:, chosen] = (self.to_columns.T @ virtual).view(self.width, -1, len(self.to_rows)) @ self.to_rows
        side, scratch = len(self.to_cells), torch.empty_like(parts)
        pencils = frames.new_zeros(side**2, len(self.levels))
        for columns, crossings, shrinking, raising in self._planes():
            torch.mul(_complex(parts[columns]), raising.conj(), out=_complex(scratch[columns]))
            pencils += crossings.adjoint(scratch[columns].flatten(0, 1) @ shrinking.T)
        modes = self.to_cells.T @ (self.to_cells.T @ pencils.view(side, -1)).unflatten(1, (side, -1))
        return self.to_modes.T @ (modes.permute(2, 0, 1) * self.band) @ self.to_modes

    def _planes(self) -> Iterator[_Plane]:
        for depth in self.depths:
            plane = self.kept_planes.get(depth) or self._plane(depth)
            if len(self.kept_planes) * len(self.geometry) * self.width < KEPT_SAMPLES:
                self.kept_planes[depth] = plane
            yield plane

    def _plane(self, depth: float) -> _Plane:
        scale, side, device = 1 + depth / self.distance, len(self.to_cells), self.angles.device
        chord = math.sqrt(max(self.radius**2 - (depth * self.least_cosine) ** 2, 0)) / scale
        first = min(max(math.ceil(-chord - self.left), 0), self.width - 1)
        chosen = slice(first, max(math.floor(chord - self.left), first) + 1)
        across = self.columns[::FINER][chosen, None] * (scale * self.oversampling)
        behind = self.nods.cos() * (depth * self.oversampling)
        cos, sin, middle = self.angles.cos(), self.angles.sin(), (side - 1) / 2
        rows, down = _taps(middle - behind * cos - across * sin, side)
        columns, right = _taps(middle - behind * sin + across * cos, side)
        steps = torch.arange(3, dtype=torch.int32, device=device)
        cells = (rows * side + columns)[:, None] + (steps[:, None] * side + steps).flatten()
        weights = torch.stack([first * second for first in down for second in right], 1)

        own = self.frequencies / scale
        shrinking = phase(self.levels[:, None] * own) * ((own < 0.5) * (self.step / scale))
        raising = phase(depth * self.nods.sin()[:, None] * own)
        return _Plane(chosen, SparseRows(cells, weights, side**2), torch.view_as_real(shrinking).flatten(1), raising)

    def _warps(self) -> Iterator[tuple[slice, Stencil]]:
        pixels = math.prod(self.frame)
        count = max(1, BATCH_PIXELS // pixels)
        for first in range(0, len(self.geometry), count):
            chosen = slice(first, first + count)
            warp = self.kept_warps.get(first) or self._warp(chosen)
            if (first + count) * pixels <= KEPT_SAMPLES:
                self.kept_warps[first] = warp
            yield chosen, warp

    def _warp(self, chosen: slice) -> Stencil:
        """From some frames' virtual detectors (columns, frames, rows) to their pixels."""
        device, width, height = self.angles.device, len(self.to_columns), len(self.to_rows)
        across, up, lengths = self._on_virtual_detector(chosen, *(centred(side, device) for side in self.frame))
        columns, right = _taps((across - self.columns[0]) * FINER + BORDER, width)
        rows, above = _taps((up - self.rows[0]) * FINER + BORDER, height)
        starts = torch.arange(len(across), dtype=torch.int32, device=device)[:, None] * height
        stride, lengths = len(across) * height, lengths.flatten()
        cells = (columns * stride + rows).view(len(across), -1) + starts
        return Stencil(cells.flatten(), (stride,), [[weight * lengths for weight in right], above])

    def _on_virtual_detector(self, chosen: slice, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the pixels' rays meet it, and the length of each for one unit of depth."""
        poses = self.geometry.across, self.geometry.down, self.geometry.scales, self.slants, self.nods
        across, down, scales, slants, nods = (values[chosen, None, None] for values in poses)
        right, above = (columns - across) / scales, (down - rows[:, None]) / scales
        u, v = right * slants.cos() + above * slants.sin(), above * slants.cos() - right * slants.sin()
        stretch = 1 / (1 + v * (nods.tan() / self.distance)).clamp_min(1e-3)
        lengths = stretch * (1 + (u.square() + v.square()) / self.distance**2).sqrt()
        return u * stretch, v * stretch / nods.cos(), lengths


def _complex(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def _taps(positions: Tensor, cells: int) -> tuple[Tensor, list[Tensor]]:
    """A ray that misses the grid is sent to its border of zeros."""
    return spline_taps(positions.clamp(1, cells - 2).flatten())


def _lattice(low: float, high: float, pixels: int, device: torch.device) -> Tensor:
    """Fine steps from below `low` to above `high`, which begin and end on the lattice of so many centred pixels."""
    centre = (pixels - 1) / 2
    first, last = math.floor(low + centre) - MARGIN, math.ceil(high + centre) + MARGIN
    return torch.arange(first * FINER, last * FINER + 1, device=device) / FINER - centre


def _fine_cosines(count: int, finer: int, device: torch.device) -> Tensor:
    """(cells, count): the cosine basis in finer steps within the border, less the spline's taper."""
    places = torch.arange((count - 1) * finer + 1, device=device)[:, None] / finer + 0.5
    orders = torch.arange(count, device=device)
    gains = (((orders > 0) + 1.0) / count).sqrt() / spline_taper(orders / (2 * count * finer))
    return pad((places * orders * (math.pi / count)).cos() * gains, (0, 0, BORDER, BORDER))

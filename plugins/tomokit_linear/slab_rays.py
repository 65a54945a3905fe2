"""A slab's projection and back-projection, in a cone or about a nodding axis, as sums of pencils.

Both go by way of an upright detector that holds the axis. A voxel at the height z, which lies `right` of the axis and
`behind` it, appears there at (u, v) = (right, z·cos(nod) + behind·sin(nod)) / nearness, where the nearness is
1 + behind/(D·cos(nod)). That does not depend on z. On the real detector it appears at (u, v)/(1 − v·tan(nod)/D).
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from tomokit import Monitor, Operator, Slab
from tomokit_linear.pencils import PencilSums, sampled, with_midpoints

PLANES, TILE = 16, 8
"""So many frames or planes of voxels are taken at once, and voxels in squares of this side, to stay in the cache."""

NEAREST = 0.05
"""No voxel counts as nearer to the source than this share of the axis's distance."""

BORDER = 2
"""Samples of zero around a frame or a slice, which is as far as the interpolation reaches."""

STEEPEST = math.radians(35)
"""Rays are sampled once in each plane of voxels, which is too seldom if they leave the central ray's level or
direction by more than this."""

BLUR = 1 / 24
"""The variance, in samples², by which linear interpolation between half samples blurs."""


class SlabRays:
    """The rays between a slab's voxels and its frames."""

    def __init__(self, slab: Slab) -> None:
        assert slab.problem.angles is not None
        self.slab, self.angles, self.curvature = slab, slab.problem.angles, 1 / slab.source_distance
        (_, self.rows, self.size), device = slab.problem.layers.shape, slab.problem.device
        self.across = torch.arange(self.size, device=device) - (self.size - 1) / 2
        self.up = slab.top_row - torch.arange(self.rows, device=device)
        # Each ray's length for one unit of depth.
        self.lengths = (1 + (self.across.square() + self.up[:, None].square()) * self.curvature**2).sqrt()
        self.cos, self.sin = slab.nods.cos(), slab.nods.sin()
        self.convergence = self.curvature / self.cos.clamp_min(NEAREST)
        self.keystones = self.convergence * self.sin
        self.leans = bool(self.keystones.any())
        # The cylinder's shadow is wider than the detector, and filtered rows do not end at its edge.
        sine = self.size / 2 * float(self.convergence.abs().max())
        self.beyond = math.ceil(self.size / 2 / math.sqrt(max(0.25, 1 - sine**2)) - self.size / 2) + BORDER

    @property
    def are_fast(self) -> bool:
        """Whether `projection` is its own. It is the problem's if the user chose that, or if the rays are steep."""
        rise = float(self.slab.nods.abs().max()) + math.atan(float(self.up.abs().max()) * abs(self.curvature))
        gentle = rise <= STEEPEST and self.size / 2 * abs(self.curvature) <= math.sin(STEEPEST)
        return gentle and self.slab.problem.volume_projector.name == "gridding"

    def projection(self) -> Operator:
        """(slices, n, n) → (L, rows, n). Each direction interpolates what it reads, so they are only nearly adjoint."""
        if not self.are_fast:
            return self.slab.project()
        across = self.finer(lambda rows: rows)

        def weighted(frames: Tensor, chosen: slice) -> Tensor:
            return pad(frames[chosen] * self.lengths, (0, 0, BORDER, BORDER))

        def adjoint(frames: Tensor) -> Tensor:
            return self.back_projected(partial(weighted, frames), across, self.slab.top_row + BORDER, Monitor())

        return Operator(self._projected, adjoint)

    def finer(self, filtered: Callable[[Tensor], Tensor]) -> Tensor:
        """(2·(n + 2·beyond), n): from a row to its `filtered` continuation, band-limited, in half steps."""
        rows = filtered(pad(torch.eye(self.size, device=self.up.device), (self.beyond, self.beyond)))
        length = 32 * math.ceil(rows.shape[1] / 32)
        spectrum = 2 * torch.fft.rfft(rows, length)
        spectrum[..., -1] /= 2
        return torch.fft.irfft(spectrum, 2 * length)[:, : 2 * rows.shape[1]].T.contiguous()

    def back_projected(self, frames: Callable[[slice], Tensor], across: Tensor, top: float, monitor: Monitor) -> Tensor:
        """(slices, n, n): the sum over the frames, each weighted by the inverse square of the distance to its source.

        `frames` gives some of them, with their first row at the height `top`. `across` comes from `finer`.
        """
        size, slices, count = self.size, self.slab.slices, len(self.angles)
        inside = (torch.hypot(self.across[:, None], self.across) <= size / 2).flatten().nonzero()[:, 0]
        inside = inside[(inside // size // TILE * size + inside % size // TILE).argsort(stable=True)]
        points = torch.stack([torch.ones_like(inside), self.across[inside % size], -self.across[inside // size]], 1)
        sums, middle = PencilSums(len(inside), slices, points), size - 1 + 2 * self.beyond
        for first in range(0, count, PLANES):
            chosen = slice(first, first + PLANES)
            planes, start = frames(chosen).mT, top
            if self.leans:
                planes, start = self._upright(across @ planes, chosen, top, middle)
            sums.add(
                None if self.leans else across,
                planes,
                partial(_in_perspective, points, self._cameras(chosen, start, middle)),
            )
            monitor.progress(min(1, (first + PLANES) / count), "back-projecting")
        volume = points.new_zeros(slices, size * size)
        sums.store(volume, inside)
        return volume.view(slices, size, size)

    def _cameras(self, chosen: slice, top: float, middle: int) -> Tensor:
        """(4, 3, K): from a voxel's (1, x, y) to its pencil's column, start and step times its nearness, and that."""
        cos, sin = self.angles[chosen].cos(), self.angles[chosen].sin()
        zero = torch.zeros_like(cos)
        one, right, behind = (
            torch.stack(each) for each in ([zero + 1, zero, zero], [zero, cos, sin], [zero, -sin, cos])
        )
        nearness, step = one + self.convergence[chosen] * behind, one * self.cos[chosen]
        start = top * nearness - self.slab.top_slice * step - self.sin[chosen] * behind
        return torch.stack([2 * right + middle * nearness, start, step, nearness])

    def _upright_heights(self, top: float, rows: int) -> Tensor:
        """Those of the upright detector's rows, which cover so many of any real one's."""
        ends = self.up.new_tensor([[top], [top - rows + 1]])
        low, high = (ends / (1 + self.keystones * ends).clamp_min(0.5)).aminmax()
        return top - torch.arange(math.floor(top - high), math.ceil(top - low) + 1, device=ends.device)

    def _upright(self, planes: Tensor, chosen: slice, top: float, middle: int) -> tuple[Tensor, float]:
        """Some frames (K, half columns, rows) on the upright detector, and the height of its first row."""
        up = self._upright_heights(top, planes.shape[2])
        stretch = 1 / (1 - self.keystones[chosen, None, None] * up).clamp_min(NEAREST)
        columns = torch.arange(planes.shape[1], device=up.device)[:, None] - middle
        upright = sampled(with_midpoints(planes), middle + columns * stretch, 2 * (top - up * stretch))
        return upright * stretch.square(), float(up[0])

    def _projected(self, volume: Tensor) -> Tensor:
        """Joseph's method: each ray meets the planes of voxels that it crosses most steeply."""
        device, margin, up = volume.device, 0, self.up
        if self.leans:
            margin, up = self.beyond, self._upright_heights(self.slab.top_row + BORDER, self.rows + 2 * BORDER)
        u = torch.arange(-margin, self.size + margin, device=device) - (self.size - 1) / 2
        cos, sin, slant = self.angles.cos()[:, None], self.angles.sin()[:, None], u * self.convergence[:, None]
        # The rays of a column have x·normal[0] + y·normal[1] = u, and any point is x·ahead[0] + y·ahead[1] behind.
        normal, ahead = torch.stack([cos + slant * sin, sin - slant * cos]), torch.stack([-sin, cos])
        by_rows, frames = normal[0].abs() >= normal[1].abs(), volume.new_empty(*slant.shape, len(up))
        across, ranks = self.finer(_sharpened), (self.angles % math.tau).argsort().argsort()
        for along, chosen, order in (0, by_rows, (1, 2, 0)), (1, ~by_rows, (2, 1, 0)):
            (frame, column), sign = chosen.nonzero().T, 1 - 2 * along  # y falls as the rows rise.
            tiles = (ranks[frame] // TILE * len(u) + column // TILE).argsort(stable=True)
            frame, column = frame[tiles], column[tiles]
            # Each value is a pair: in the middle plane, and its change from one plane to the next.
            one, other = torch.eye(2, device=device)[:, None] * volume.new_tensor([1, -sign])
            major, minor = normal[along, frame, column, None], normal[1 - along, frame, column, None]
            own = (u[column, None] * one - minor * other) / major
            behind = own * ahead[along, frame] + other * ahead[1 - along, frame]
            step = (one + self.convergence[frame, None] * behind) / self.cos[frame, None]
            start = self.slab.top_slice * one - up[0] * step + (self.sin / self.cos)[frame, None] * behind
            courses = torch.stack([2 * sign * own, start, step, one / major.abs()])
            sums = PencilSums(len(frame), len(up), volume)
            for first in range(0, self.size, PLANES):
                planes = _sharpened(volume.permute(order)[first : first + PLANES].contiguous())
                sums.add(across, planes, partial(self._crossings, courses, self.across[first : first + PLANES]))
            frames[frame, column] = sums.values
        rise = (up * self.convergence[:, None] - self.sin[:, None]) / self.cos[:, None]
        frames *= (1 + slant[..., None].square() + rise[:, None].square()).sqrt_()
        if self.leans:
            shrink = 1 / (1 + self.keystones[:, None, None] * self.up)
            fine = with_midpoints(with_midpoints(frames).mT).mT
            frames = sampled(fine, 2 * (self.across[:, None] * shrink - u[0]), 2 * (up[0] - self.up * shrink))
        return frames.mT.contiguous()

    def _crossings(self, courses: Tensor, places: Tensor, some: slice) -> Tensor:
        terms = torch.addcmul(courses[:, some, :1], courses[:, some, 1:], places)
        terms[3] *= terms[0].abs() <= 2 * (((self.size + 1) / 2) ** 2 - places.square()).sqrt() + 2 * BORDER
        terms[0] += self.size - 1 + 2 * self.beyond
        return terms


def _in_perspective(points: Tensor, cameras: Tensor, some: slice) -> Tensor:
    terms = points[some] @ cameras
    terms[:3] *= terms[3].clamp_min_(NEAREST).reciprocal_()
    terms[3].square_()
    return terms


def _sharpened(values: Tensor) -> Tensor:
    """Along the last axis, by as much as the interpolation will blur."""
    steps = values.diff() * (BLUR / 2)
    return values + pad(steps, (1, 0)) - pad(steps, (0, 1))

"""Parallel projections of a volume from any direction: each is a central slice of its Fourier transform."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tomokit.geometry import Geometry
from tomokit.operators.gridding import KaiserBessel, Stencil, centred, phase

TAPS = 3
"""Of the Kaiser-Bessel kernel. The cost goes as TAPS³."""

SMALL = 2**17
"""A volume of up to so many voxels is oversampled four times, and any other twice, which errs by a few parts in a
thousand. That is enough to warp the angles that are fitted to a nearly round object."""

STEPS = 4096
"""The kernel is tabulated at this many places in each cell."""

BATCH_POINTS, KEPT_POINTS = 2**15, 2**21
"""Frequencies are taken in batches that fit the processor's cache. The taps of the first so many are kept."""


@dataclass(frozen=True)
class _Batch:
    """The M frequencies of a few frames."""

    stencil: Stencil
    signs: Tensor
    """(M,): −1 where the opposite frequency was gridded, whose value is the conjugate."""

    phases: Tensor
    """(frames, rows, columns): the shifts; zero beyond the volume's band."""


class CentralSlices:
    """(slices, n, n) → (L, rows, columns) and its adjoint."""

    def __init__(self, geometry: Geometry, volume: tuple[int, int], frame: tuple[int, int], height: float) -> None:
        (slices, size), device = volume, geometry.scales.device
        # The frame's downward and rightward directions (2, 3, L), along the volume's three indices. Magnifying a
        # frame by m samples the transform m times as far out, and multiplies it by m².
        axes = (geometry.rotations * geometry.scales[:, None, None]).flip(2).permute(1, 2, 0)
        self.directions = torch.stack([-axes[2], axes[0]]) * axes.new_tensor([-1, -1, 1])[:, None]
        self.areas = geometry.scales.square()
        shifts = geometry.shifts.T.flip(0) - height * self.directions[:, 0]

        # The frames are periodic, so each period is long enough that no copy of the cylinder's shadow falls on them.
        reach = self.directions[:, 0].abs() * (slices / 2) + self.directions[:, 1:].norm(dim=1) * (size / 2)
        farthest = (reach + shifts.abs()).amax(1).tolist()
        self.periods = [
            _odd_length(max(side, side / 2 + far - 0.01)) for side, far in zip(frame, farthest, strict=True)
        ]
        self.origins = torch.stack([shift + (side - 1) / 2 for shift, side in zip(shifts, frame, strict=True)])
        self.down = torch.fft.fftfreq(self.periods[0], device=device)[:, None]
        self.across = torch.fft.rfftfreq(self.periods[1], device=device)

        oversampling = 4 if slices * size**2 <= SMALL else 2
        gridding = KaiserBessel(TAPS, oversampling)
        self.frame, self.lengths = frame, [oversampling * side for side in (slices, size, size)]
        # A real volume needs only the upper half of its transform.
        self.firsts = [-1, -self.lengths[1] // 2 - 1, -self.lengths[2] // 2 - 1]
        self.along_axis, self.in_plane = (
            _transform(side, first, gridding, device) for side, first in ((slices, -1), (size, self.firsts[1]))
        )
        self.cube = (len(self.along_axis), len(self.in_plane), len(self.in_plane))
        kernel = gridding.taps((torch.arange(STEPS, device=device) + 0.5) / STEPS - 0.5)[1].T
        self.kernel = torch.complex(kernel, kernel).contiguous()
        self.order = (
            geometry.angles % math.pi
        ).argsort()  # Neighbours read the same cells, which are then in the cache.
        self.kept: dict[int, _Batch] = {}

    def forward(self, volume: Tensor) -> Tensor:
        planes = torch.complex(*(torch.tensordot(part, volume, 1) for part in _parts(self.along_axis)))
        grid = (self.in_plane @ planes @ self.in_plane.T).flatten()
        frames = volume.new_empty(self.origins.shape[1], *self.frame)
        for chosen, batch in self._batches():
            total = batch.stencil.gather(grid)
            total[:, 1] *= batch.signs
            spectra = torch.view_as_complex(total).view_as(batch.phases) * batch.phases
            frames[chosen] = torch.fft.irfft2(spectra, self.periods)[:, : self.frame[0], : self.frame[1]]
        return frames

    def adjoint(self, frames: Tensor) -> Tensor:
        grid = frames.new_zeros(math.prod(self.cube), dtype=torch.complex64)
        # Each column but the first stands for its negative too.
        shares = ((self.across > 0) + 1.0) / math.prod(self.periods)
        for chosen, batch in self._batches():
            spectra = torch.fft.rfft2(frames[chosen], self.periods) * shares * batch.phases.conj()
            total = torch.view_as_real(spectra.flatten())
            total[:, 1] *= batch.signs
            batch.stencil.scatter(total, grid)
        planes = self.in_plane.mH @ (grid.view(self.cube) @ self.in_plane.conj())
        (cos, sin), (real, imaginary) = _parts(self.along_axis), _parts(planes)
        return torch.tensordot(cos.T, real, 1) + torch.tensordot(sin.T, imaginary, 1)

    def _batches(self) -> Iterator[tuple[Tensor, _Batch]]:
        points = len(self.down) * len(self.across)
        count = max(1, BATCH_POINTS // points)
        for first in range(0, self.origins.shape[1], count):
            chosen = self.order[first : first + count]
            batch = self.kept.get(first) or self._batch(chosen)
            if (first + count) * points <= KEPT_POINTS:
                self.kept[first] = batch
            yield chosen, batch

    def _batch(self, chosen: Tensor) -> _Batch:
        (below, right), origins = self.directions[..., chosen, None, None], self.origins[:, chosen, None, None]
        frequencies = (below * self.down + right * self.across).flatten(1)
        signs = torch.ones_like(frequencies[0]).copysign(frequencies[0])
        sizes = frequencies.abs()
        inside = sizes[0].maximum(sizes[1]).maximum(sizes[2]) <= 0.5
        cells, weights = torch.zeros_like(signs, dtype=torch.int32), []
        for along, length, first, side in zip(
            frequencies * (signs * inside), self.lengths, self.firsts, self.cube, strict=True
        ):
            places = along.mul_(length * STEPS).add_((-first - 0.5) * STEPS).int()
            cells = cells * side + (places >> STEPS.bit_length() - 1)
            places &= STEPS - 1
            weights.append([torch.view_as_real(tap.index_select(0, places)) for tap in self.kernel])
        phases = phase(origins[0] * self.down) * phase(origins[1] * self.across)
        stencil = Stencil(cells, (self.cube[1] * self.cube[2], self.cube[2]), weights)
        return _Batch(stencil, signs, phases * (inside.view_as(phases) * self.areas[chosen, None, None]))


def _transform(size: int, first: int, gridding: KaiserBessel, device: torch.device) -> Tensor:
    """(cells, size): the oversampled transform about the centre, from the cell `first`, less the kernel's taper."""
    length = round(gridding.oversampling * size)
    places, cells = centred(size, device) / length, torch.arange(first, length // 2 + 2, device=device)
    return phase(cells[:, None] * places) / gridding.taper(places)


def _parts(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.real.contiguous(), values.imag.contiguous()


def _odd_length(least: float) -> int:
    """The first odd length from `least` on with small factors. An even one's Nyquist term could not be shifted."""
    length = math.ceil(least) | 1
    while pow(3 * 5 * 7 * 11 * 13, 16, length):
        length += 2
    return length

"""A volume's central slices: the spectra of its projections, up to some frequency.

Lengths are in boxes, and frequencies in cycles across the box. The origin of n samples is the sample n // 2. Unlike a
`VolumeProjector`, this stays in Fourier space, where a contrast transfer function and coloured noise are diagonal.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path

import torch
from torch import Tensor

from tomokit.numerics import CompiledKernels
from tomokit_free.rotations import spiral

SPLINES = CompiledKernels(Path(__file__).with_name("splines.c"))
OVERSAMPLING = 2
TO_INDEX = ((0, 0, -1), (0, -1, 0), (1, 0, 0))  # From a geometry's coordinates to the slice, row and column.
TURNING_VIEWS = 30  # For each cycle. So many slices leave no gaps.
PLAIN_POINTS = 2**16  # So many frequencies are taken at once by the torch form.


class Band:
    """One of each pair of opposite frequencies, in the shells up to `limit`. A narrower band's come first."""

    def __init__(self, limit: int, device: torch.device) -> None:
        self.limit, self.device, self.size = limit, device, 2 * limit + 2
        down, right = torch.cartesian_prod(torch.arange(-limit, limit + 1), torch.arange(limit + 1)).T
        squares = down**2 + right**2
        kept = torch.nonzero(((right > 0) | (down >= 0)) & (squares < (limit + 0.5) ** 2))[:, 0]
        kept = kept[squares[kept].argsort(stable=True)]
        self.down, self.right = down[kept].to(device), right[kept].to(device)
        self.shells = squares[kept].sqrt().round().long().to(device)
        self.frequencies = torch.stack([self.right, self.down], 1).float()
        self.counts = torch.bincount(self.shells)
        self._reach = OVERSAMPLING * (limit + 1) + 1
        self._side = 2 * self._reach + 1

    def __len__(self) -> int:
        return len(self.shells)

    def shell_means(self, values: Tensor) -> Tensor:
        """(P,) → (limit + 1,)."""
        return values.new_zeros(self.limit + 1).index_add_(0, self.shells, values) / self.counts

    def unshifted(self, spectra: Tensor, shifts: Tensor) -> Tensor:
        """(L, P), with the content moved back by `shifts` (L, 2)."""
        phases = shifts @ (math.tau * self.frequencies.T)
        return spectra * torch.complex(phases.cos(), phases.sin())

    def pictures(self, spectra: Tensor, size: int) -> Tensor:
        """(L, P) → (L, size, size), for an even size above twice the limit."""
        whole, upright = spectra.new_zeros(len(spectra), size, size // 2 + 1), self.right == 0
        whole[:, -self.down[upright], 0] = spectra[:, upright].conj()
        whole[:, self.down, self.right] = spectra
        return torch.fft.fftshift(torch.fft.irfft2(whole, (size, size), norm="forward"), (1, 2))

    def transform(self, volume: Tensor) -> Tensor:
        """(size, size, size) → the grid of spline coefficients from which slices are taken."""
        full, half = self._matrices
        lines = torch.view_as_complex((volume @ half).unflatten(2, (-1, 2)))
        return (full @ (full @ lines).flatten(1)).view(self._side, self._side, -1)

    def transform_adjoint(self, grid: Tensor) -> Tensor:
        full, half = self._matrices
        back = full.mH.resolve_conj().contiguous()
        return torch.view_as_real(back @ (back @ grid.flatten(1)).view(self.size, self._side, -1)).flatten(2) @ half.T

    def blank(self) -> Tensor:
        return torch.zeros(self._side, self._side, self._reach + 2, dtype=torch.complex64, device=self.device)

    def quotient(self, sums: Tensor, weights: Tensor, precisions: Tensor) -> Tensor:
        """The volume whose transform is the local mean of what was inserted, shrunk by a prior for each shell.

        That is the least-squares fit wherever the slices lie close together.
        """
        means = self._folded(sums) / (self._folded(weights).real + precisions[self._cell_shells] / OVERSAMPLING**3)
        means[..., 0] = 0
        means[..., 2:] *= 2
        return self.transform_adjoint(means) * (self.size**3 / OVERSAMPLING**3)

    def densities(self, weights: Tensor) -> Tensor:
        """The inserted weight about each frequency of the volume's own `rfftn`."""
        cells = OVERSAMPLING * torch.fft.fftfreq(self.size, 1 / self.size, device=self.device).round().long()
        every = self._folded(weights).real[..., 1::OVERSAMPLING][..., : self.size // 2 + 1]
        return OVERSAMPLING**3 * every[cells + self._reach][:, cells + self._reach]

    def slices(self, grid: Tensor, rotations: Tensor, derived: bool = False) -> Tensor:
        """(L, P). If `derived`, (L, 4, P): also the derivatives in turns about the frame's right, beam and top."""
        matrices, count = self._to_cells(rotations), len(self)
        out = grid.new_empty(len(rotations), 4 if derived else 1, count)
        if SPLINES.serves(matrices):
            SPLINES.call("gather", grid, matrices, self._places, out, len(out), count, self._side, int(derived))
            return out if derived else out[:, 0]
        for some, signs, cells, weights, slopes in self._stencils(matrices):
            boxes = grid.flatten()[cells].view(*signs.shape, 4, 4, 4)
            out[some, 0] = _conjugated(_weighed(boxes, weights), signs)
            if derived:
                along = [_weighed(boxes, [*weights[:k], slopes[k], *weights[k + 1 :]]) for k in range(3)]
                right, beam, top = (matrices[some].mT.to(grid.dtype) @ torch.stack(along, 1)).unbind(1)
                a, c = self._places
                out[some, 1:] = _conjugated(torch.stack([beam * c, top * a - right * c, -beam * a], 1), signs[:, None])
                out[some, 1:] *= signs[:, None]
        return out if derived else out[:, 0]

    def insert(self, grid: Tensor, rotations: Tensor, values: Tensor) -> Tensor:
        """Add the adjoint of `slices` of `values` (L, P) to `grid`, and return that."""
        matrices, values = self._to_cells(rotations), values.to(grid.dtype).resolve_conj().contiguous()
        if SPLINES.serves(matrices):
            SPLINES.call("scatter", grid, matrices, self._places, values, len(values), len(self), self._side)
            return grid
        for some, signs, cells, weights, _ in self._stencils(matrices):
            boxes = _conjugated(values[some], signs)[..., None] * torch.einsum("lpi,lpj,lpk->lpijk", *weights).flatten(
                2
            )
            grid.view(-1).index_add_(0, cells.flatten(), boxes.flatten())
        return grid

    def turned(self, volume: Tensor, turn: Tensor) -> Tensor:
        """At a point p, what `volume` has at turn·p. It is a sum over slices, like any other map."""
        grid, weights, found = self.transform(volume), self.blank(), torch.zeros_like(volume)
        views = spiral(TURNING_VIEWS * self.limit, self.device).split(256)
        for rotations in views:
            self.insert(weights, rotations @ turn, volume.new_ones(len(rotations), len(self)))
        for _ in range(2):  # The second pass inserts what the first got wrong.
            sums, so_far = self.blank(), self.transform(found)
            for rotations in views:
                self.insert(
                    sums, rotations @ turn, self.slices(grid, rotations) - self.slices(so_far, rotations @ turn)
                )
            found += self.quotient(sums, weights, volume.new_full((self.limit + 1,), 1e-3))
        return found

    def _to_cells(self, rotations: Tensor) -> Tensor:
        # The kernel trusts its indices, so a pose that has gone astray must not reach it.
        return (OVERSAMPLING * rotations.new_tensor(TO_INDEX) @ rotations.nan_to_num().mT).contiguous()

    @cached_property
    def _places(self) -> Tensor:
        """(2, P): along the frame's right and its top."""
        return torch.stack([self.right, -self.down]).float()

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        """The transform along one axis, less the spline's taper: to all cells, and as real pairs to those from −1."""
        places = (torch.arange(self.size, device=self.device) / self.size - 0.5) / OVERSAMPLING
        phases = -math.tau * (torch.arange(self._side, device=self.device)[:, None] - self._reach) * places
        full = torch.complex(phases.cos(), phases.sin()) / (self.size * places.sinc() ** 4)
        return full, torch.view_as_real(full[self._reach - 1 :].T.contiguous()).flatten(1)

    @cached_property
    def _cell_shells(self) -> Tensor:
        squares = ((torch.arange(self._side, device=self.device) - self._reach) / OVERSAMPLING) ** 2
        radii = (squares[:, None, None] + squares[:, None] + squares[self._reach - 1 :]).sqrt()
        return radii.round().int().clamp_max(self.limit)

    def _folded(self, grid: Tensor) -> Tensor:
        """With what the opposite frequencies add to the planes about zero."""
        return torch.cat([grid[..., :3] + grid[..., :3].flip(0, 1, 2).conj(), grid[..., 3:]], 2)

    def _stencils(self, matrices: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, list[Tensor], list[Tensor]]]:
        """For some frames at a time: signs (L, P), cells (L, P, 64), and each axis's weights and slopes (L, P, 4)."""
        strides = torch.tensor([self._side * (self._reach + 2), self._reach + 2, 1], device=self.device)
        box = (torch.cartesian_prod(*[torch.arange(-1, 3, device=self.device)] * 3) * strides).sum(1)
        step = max(1, PLAIN_POINTS // len(self))
        for first in range(0, len(matrices), step):
            places = self._places.T @ matrices[first : first + step, :, ::2].mT
            signs = 1 - 2.0 * (places[..., 2] < 0)
            places = places * signs[..., None] + places.new_tensor([self._reach, self._reach, 1])
            t = places - places.floor()
            s = 1 - t
            weights = torch.stack([s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6], -1)
            slopes = torch.stack([-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2], -1)
            cells = (places.long() * strides).sum(2, keepdim=True) + box
            yield slice(first, first + step), signs, cells, list(weights.unbind(2)), list(slopes.unbind(2))


@cache
def band_of(limit: int, device: torch.device) -> Band:
    return Band(limit, device)


def _weighed(boxes: Tensor, weights: list[Tensor]) -> Tensor:
    return torch.view_as_complex(
        torch.einsum("lpijkc,lpi,lpj,lpk->lpc", torch.view_as_real(boxes), *weights).contiguous()
    )


def _conjugated(values: Tensor, signs: Tensor) -> Tensor:
    return torch.complex(values.real, values.imag * signs)

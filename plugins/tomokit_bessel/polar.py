"""Rendering: angular harmonics on rings → pixels, through a twice oversampled polar grid."""

from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.numerics import CompiledKernels

Array = NDArray[np.floating]

KERNELS = CompiledKernels(Path(__file__).with_suffix(".c"))
RING_STEP = 0.5
TAPS = 6
KERNEL_SHAPE = 2.3 * TAPS  # With twofold oversampling, aliasing is then about 1e-5.
SPARE_RINGS = 16  # At both ends, for the prefilter's edge effects to die away.


def _kernel(distance: Array) -> Array:
    inside = 1 - (2 * distance / TAPS) ** 2
    return np.where(inside > 0, np.exp(KERNEL_SHAPE * (np.sqrt(inside.clip(0)) - 1)), 0)


def ring_radii(reach: float) -> Array:
    """The rings needed to render out to `reach`. A negative radius lies beyond the centre."""
    return np.arange(-SPARE_RINGS, int(reach / RING_STEP) + SPARE_RINGS) * RING_STEP


def ring_prefilter(rings: int) -> Array:
    """The matrix from values on the rings to the weights that the kernel interpolates them with."""
    index = np.arange(rings, dtype=float)
    return np.linalg.inv(_kernel(np.subtract.outer(index, index)))[:, SPARE_RINGS - TAPS : TAPS - SPARE_RINGS]


class PolarRenderer:
    """The linear map from complex harmonics (B, orders, rings) to images (B, size, size), and its adjoint."""

    def __init__(self, size: int, reach: float, orders: int, rings: int, device: torch.device) -> None:
        self.size, self.orders, self.rings = size, orders, rings
        self.spokes = 32 * (orders // 8 + 1)
        taps = np.arange(TAPS) - (TAPS // 2 - 1)
        response = np.cos(np.outer(np.arange(orders), taps) * (2 * np.pi / self.spokes)) @ _kernel(taps * 1.0)
        self.gains = torch.tensor(1 / response[:, None], dtype=torch.float32, device=device)
        # An inverse real FFT counts every harmonic but the first twice.
        self.halved_gains = torch.cat([self.gains[:1], self.gains[1:] / 2])

        def neighbours(position: Array) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
            nodes = np.floor(position)[:, None] + taps
            return nodes.astype(np.int32), _kernel(position[:, None] - nodes).astype(np.float32)

        axis = np.arange(size) - (size - 1) / 2
        points = (axis - 1j * axis[:, None]).ravel()
        inside = abs(points) <= reach + 1e-9
        ring, along = neighbours(abs(points[inside]) / RING_STEP + TAPS)
        spoke, around = neighbours(np.angle(points[inside]) * (self.spokes / (2 * np.pi)))
        places = np.stack([np.flatnonzero(inside), spoke[:, 0] % self.spokes, ring[:, 0]], axis=1).astype(np.int32)
        # The compiled kernel takes eight rings at a time.
        assert ring.max() + 2 < rings
        self.device, self._taps = device, (places, around, np.pad(along, ((0, 0), (0, 8 - TAPS))))

    def forward(self, harmonics: Tensor) -> Tensor:
        grid = torch.fft.irfft(harmonics * self.halved_gains, self.spokes, dim=1, norm="forward")
        if not KERNELS.serves(grid):
            return self._matrices[0](grid.flatten(1)).view(-1, self.size, self.size)
        images = grid.new_zeros(len(grid), self.size, self.size)
        self._compiled("forward", grid.contiguous(), images)
        return images

    def adjoint(self, images: Tensor) -> Tensor:
        if KERNELS.serves(images):
            grid = images.new_zeros(len(images), self.spokes, self.rings)
            self._compiled("adjoint", grid, images.contiguous())
        else:
            grid = self._matrices[1](images.flatten(1)).view(-1, self.spokes, self.rings)
        return torch.fft.rfft(grid, dim=1)[:, : self.orders] * self.gains

    def _compiled(self, name: str, grid: Tensor, images: Tensor) -> None:
        taps = map(torch.from_numpy, self._taps)
        KERNELS.call(name, *taps, grid, images, len(self._taps[0]), *grid.shape, self.size**2)

    @cached_property
    def _matrices(self) -> tuple["_SparseMatrix", "_SparseMatrix"]:
        """From the grid to the pixels, and back."""
        (places, around, along), taps = self._taps, np.arange(TAPS, dtype=np.int32)
        pixel, spoke, ring = places.T[..., None, None]
        nodes = ((spoke + taps[:, None]) % self.spokes * self.rings + ring + taps).ravel()
        pixels, weights = pixel.repeat(TAPS**2), (around[:, :, None] * along[:, None, :TAPS]).ravel()
        return (
            _SparseMatrix(pixels, nodes, weights, self.size**2, self.device),
            _SparseMatrix(nodes, pixels, weights, self.spokes * self.rings, self.device),
        )


class _SparseMatrix:
    """Applied as an embedding bag, which unlike torch's sparse tensors is stable and runs on every device."""

    def __init__(
        self,
        rows: NDArray[np.int32],
        columns: NDArray[np.int32],
        values: NDArray[np.float32],
        height: int,
        device: torch.device,
    ) -> None:
        ascending, order = torch.from_numpy(rows).sort(stable=True)
        self.columns = torch.from_numpy(columns)[order].to(device)
        self.values = torch.from_numpy(values)[order].to(device)
        starts = torch.searchsorted(ascending, torch.arange(height, dtype=torch.int32), out_int32=True)
        self.starts = starts.to(device)

    def __call__(self, vectors: Tensor) -> Tensor:
        # A fresh layout: a lone vector's transpose would pass as contiguous, yet miss the fast kernel.
        table = vectors.T.clone(memory_format=torch.contiguous_format)
        return torch.embedding_bag(table, self.columns, self.starts, False, 0, False, self.values)[0].T.contiguous()

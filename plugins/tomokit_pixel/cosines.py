"""The orthonormal DCT-II of square images."""

from collections.abc import Callable
from typing import Any

import torch
from scipy.fft import dctn, idctn
from torch import Tensor

from tomokit.numerics import cosine_basis

LEAST_FAST = 128  # From this width on, SciPy's fast transform beats two products of matrices on a CPU.


class CosineTransform:
    """(..., size, size) ↔ the same."""

    def __init__(self, size: int, device: torch.device) -> None:
        fast = size >= LEAST_FAST and torch.empty(0, device=device).is_cpu
        self.basis = None if fast else cosine_basis(size, device)

    def forward(self, images: Tensor) -> Tensor:
        return _by_scipy(dctn, images) if self.basis is None else self.basis.T @ images @ self.basis

    def inverse(self, modes: Tensor) -> Tensor:
        return _by_scipy(idctn, modes) if self.basis is None else self.basis @ modes @ self.basis.T


def _by_scipy(transform: Callable[..., Any], values: Tensor) -> Tensor:
    array = values.detach().numpy()
    return torch.from_numpy(transform(array, axes=(-2, -1), norm="ortho", workers=torch.get_num_threads()))

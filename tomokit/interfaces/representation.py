"""How an image is written as a vector of coefficients."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from tomokit.interfaces.part import Part


class Representation(Part):
    """A linear map from N coefficients to a `size` × `size` image.

    Every method accepts leading batch dimensions. The basis is scaled so that an image and its
    coefficients have about the same Euclidean norm.

    *Spectral coordinates* are an orthogonal change of the coefficients in which each coordinate has
    one spatial frequency. Solvers use them to precondition and to go from coarse to fine. Where the
    coefficients are already of that kind, the change is the identity.
    """

    def __init__(self, size: int, device: torch.device | str = "cpu", **options: Any) -> None:
        super().__init__(**options)
        self.size = size
        self.device = torch.device(device)

    @property
    @abstractmethod
    def frequencies(self) -> Tensor:
        """(N,): each spectral coordinate's frequency, in cycles per pixel."""

    @abstractmethod
    def synthesize(self, coefficients: Tensor) -> Tensor:
        """(..., N) → (..., size, size). Linear and differentiable."""

    @abstractmethod
    def analyze(self, image: Tensor) -> Tensor:
        """(..., size, size) → (..., N): the coefficients of the nearest image that can be represented."""

    def to_spectral(self, coefficients: Tensor) -> Tensor:
        """(..., N) → (..., N), orthogonal and differentiable."""
        return coefficients

    def from_spectral(self, spectrum: Tensor) -> Tensor:
        """The inverse, and so the adjoint, of `to_spectral`."""
        return spectrum

    def constrain(self, coefficients: Tensor) -> Tensor:
        """The nearest coefficients that meet the representation's own constraints, such as a sign."""
        return coefficients

    def symmetric(self, order: int) -> Tensor | None:
        """(N,) booleans: the spectral coordinates that a turn by 2π/`order` leaves as they are.

        None if a turn mixes the coordinates, as it does pixels. Then no symmetry can be imposed."""
        return None

    def __len__(self) -> int:
        return len(self.frequencies)

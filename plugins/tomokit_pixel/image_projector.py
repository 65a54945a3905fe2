"""What lets a projector of images serve every representation."""

from abc import abstractmethod

import torch
from torch import Tensor

from tomokit import Operator, Projector, Representation


class ImageProjector(Projector):
    """Renders the coefficients with `synthesize`, then projects the image."""

    @classmethod
    def serves(cls, representation: type[Representation]) -> bool:
        return True

    @abstractmethod
    def radon(self, angles: Tensor) -> Operator:
        """The operator (B, size, size) → (B, J, size)."""

    def at(self, angles: Tensor, band_limit: float | None = None) -> Operator:
        radon, basis = self.radon(angles.detach()), self.representation

        def forward(coefficients: Tensor) -> Tensor:
            images = basis.synthesize(coefficients.reshape(-1, len(basis)))
            return radon.forward(images).reshape(*coefficients.shape[:-1], len(angles), basis.size)

        def adjoint(projections: Tensor) -> Tensor:
            images = radon.adjoint(projections.reshape(-1, len(angles), basis.size))
            # `synthesize` is linear, so the gradient of ⟨synthesize(c), images⟩ at any c is its adjoint.
            with torch.enable_grad():
                origin = images.new_zeros(len(images), len(basis), requires_grad=True)
                (coefficients,) = torch.autograd.grad((basis.synthesize(origin) * images).sum(), origin)
            return coefficients.reshape(*projections.shape[:-2], len(basis))

        return Operator(forward, adjoint)

"""From coefficients to projections, and back by the adjoint."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces.part import Part
from tomokit.interfaces.representation import Representation


@dataclass(frozen=True)
class Operator:
    """A linear map with its exact adjoint: `A(x)` and `A.T(y)`. Autograd uses each as the other's gradient."""

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return _Apply.apply(x, self)
        return self.forward(x)

    @property
    def T(self) -> "Operator":
        """The adjoint, as an operator."""
        return Operator(self.adjoint, self.forward)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, operator: Operator) -> Tensor:
        ctx.operator = operator
        return operator.forward(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.operator.T(gradient), None


class Projector(Part):
    """Line integrals of a representation's image, in units of one pixel length."""

    priority: ClassVar[int] = 0
    """When the user names no projector, the available one that serves with the highest priority is used."""

    def __init__(self, representation: Representation, **options: Any) -> None:
        super().__init__(**options)
        if not self.serves(type(representation)):
            raise InputError(f"Projector {self.name!r} does not serve representation {representation.name!r}.")
        self.representation = representation

    @classmethod
    @abstractmethod
    def serves(cls, representation: type[Representation]) -> bool:
        """Whether this projector works with that representation."""

    @abstractmethod
    def at(self, angles: Tensor, band_limit: float | None = None) -> Operator:
        """The operator (..., N) → (..., J, size) for J `angles` in radians. Build it once; apply it often.

        With `band_limit` (cycles per pixel) the caller promises that spectral coordinates of a higher
        frequency are zero, and ignores them in the adjoint. A projector may use that to save work.
        """

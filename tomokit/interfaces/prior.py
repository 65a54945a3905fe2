"""What is believed of an image before it is measured."""

from collections.abc import Callable
from typing import Any

import torch
from pydantic import Field
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces.part import Options, Part


class PriorOptions(Options):
    """The options that every prior has. A prior with more of them derives its own from this class."""

    weight: float = Field(1.0, gt=0)
    """Multiplies the prior's penalty. More gives the prior more say against the data."""


class Prior(Part):
    """A penalty on images, or a denoiser from which one is derived. A subclass overrides one of the two.

    `images` are (S, n, n), at any width, and scaled so that a typical one peaks near 1. Each of the S is treated by
    itself. `noise` is the standard deviation that the data's noise leaves in one pixel, on the same scale.
    """

    options_type = PriorOptions

    def __init__(self, **options: Any) -> None:
        kind = type(self)
        if not issubclass(self.options_type, PriorOptions):
            raise InputError(f"The `options_type` of {kind.__name__} must derive from tomokit.PriorOptions.")
        if (kind.penalty is Prior.penalty) == (kind.denoise is Prior.denoise):
            raise InputError(f"{kind.__name__} must override either `penalty` or `denoise`, and not both.")
        super().__init__(**options)

    def penalty(self, images: Tensor, noise: float) -> Tensor:
        """(S,): the negative logarithm of each image's prior density, up to a constant. Autograd must find its slope.

        It is added to the data's Σ residual² / 2σ², so it is a sum over the pixels and not a mean.
        """
        raise NotImplementedError(f"The prior {self.name!r} is a denoiser. Use `penalty_near`.")

    def denoise(self, images: Tensor, noise: float) -> Tensor:
        """(S, n, n): the images without white Gaussian noise of this standard deviation. It needs no gradient."""
        raise NotImplementedError(f"The prior {self.name!r} is a penalty. Use `penalty_near`.")

    @property
    def is_denoiser(self) -> bool:
        """Whether what `penalty_near` returns must be renewed as the images change."""
        return type(self).penalty is Prior.penalty

    def penalty_near(self, images: Tensor, noise: float) -> Callable[[Tensor], Tensor]:
        """What a solver minimises, from images (S, n, n) to their weighted penalties (S,), starting at `images`.

        For a denoiser D it is ‖x − D(images)‖² / 2·noise². Its slope at `images` is then (x − D(x)) / noise², which
        is that of the prior for which D is the best denoiser (Tweedie's formula; regularisation by denoising).
        """
        weight, images = self.options.weight, images.detach()
        if self.is_denoiser:
            with torch.no_grad():
                clean = self._checked(self.denoise(images.clone(), noise), images.shape, "denoise").to(images)
            return lambda others: (others - clean).square().sum((1, 2)) * (weight / (2 * noise**2))

        # A solver's line search would turn down every step of a faulty penalty, and return its start in silence.
        with torch.enable_grad():
            images.requires_grad_()
            values = self._checked(self.penalty(images, noise), images.shape[:1], "penalty")
            slopes = torch.autograd.grad(values.sum(), images, allow_unused=True)[0] if values.requires_grad else None
        if slopes is None or not slopes.isfinite().all():
            raise InputError(
                f"The penalty of the prior {self.name!r} has no finite gradient. Compute it from the images with "
                "torch, and add a small number under any square root."
            )
        return lambda others: weight * self.penalty(others, noise)

    def _checked(self, values: object, shape: torch.Size, method: str) -> Tensor:
        owner = f"`{method}` of the prior {self.name!r}"
        if not isinstance(values, Tensor) or values.shape != shape:
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"{owner} must return a tensor of shape {tuple(shape)}, not {found}.")
        if not values.isfinite().all():
            raise InputError(f"{owner} returned NaN or infinity. It must take empty images and negative pixels too.")
        return values

"""Assertions that explain themselves, and that `python -O` does not remove."""

import torch
from torch import Tensor

from tomokit.interfaces import Part

ROUNDING = 1e-3
"""The relative error allowed between two ways of computing the same thing in float32."""


def expect(condition: object, promise: str) -> None:
    if not condition:
        raise AssertionError(f"Broken contract: {promise}.")


def expect_tensor(value: object, shape: tuple[int, ...], device: torch.device, what: str) -> Tensor:
    """`value`, which must be a finite float32 tensor of that shape on that device."""
    if not isinstance(value, Tensor):
        raise AssertionError(f"Broken contract: {what} must be a tensor, not {type(value).__name__}.")
    expect(value.shape == shape, f"{what} must have the shape {shape}, not {tuple(value.shape)}")
    expect(value.dtype == torch.float32, f"{what} must be float32, not {value.dtype}")
    expect(value.device == device, f"{what} must be on the device that was asked for")
    expect(value.isfinite().all(), f"{what} must be finite")
    return value


def expect_close(found: Tensor, wanted: Tensor, promise: str, tolerance: float = ROUNDING) -> None:
    expect(found.shape == wanted.shape, f"{promise}, but its shape is {tuple(found.shape)}")
    error = float((found - wanted).detach().norm() / wanted.detach().norm().clamp_min(1e-30))
    expect(error <= tolerance, f"{promise}, but the relative error is {error:.2g}, above {tolerance:g}")


def expect_documented(part: type[Part]) -> None:
    expect(isinstance(getattr(part, "name", None), str) and part.name, f"{part.__name__} must have a `name`")
    expect(part.__doc__, f"{part.__name__} must have a docstring, whose first line `tomokit plugins` shows")


def noise(*shape: int, device: torch.device, seed: int = 0) -> Tensor:
    """The same standard normal numbers on every device."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(device)

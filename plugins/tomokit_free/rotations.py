"""Rotations as matrices (..., 3, 3), whose rows are a frame's right, beam and top."""

import math

import torch
from torch import Tensor

SPIRAL = (
    math.sqrt(2),
    1.533751168755204,
)  # The super-Fibonacci spiral's two rates. The second is the root of x⁴ = x + 4.


def from_quaternions(quaternions: Tensor) -> Tensor:
    w, x, y, z = torch.nn.functional.normalize(quaternions, dim=-1).unbind(-1)
    rows = [
        *(0.5 - y * y - z * z, x * y - z * w, x * z + y * w),
        *(x * y + z * w, 0.5 - x * x - z * z, y * z - x * w),
        *(x * z - y * w, y * z + x * w, 0.5 - x * x - y * y),
    ]
    return 2 * torch.stack(rows, -1).unflatten(-1, (3, 3))


def from_vectors(vectors: Tensor) -> Tensor:
    """(..., 3): the axis times the angle."""
    half = vectors.norm(dim=-1, keepdim=True) / 2
    return from_quaternions(torch.cat([half.cos(), vectors * (half / math.pi).sinc() / 2], -1))


def to_vectors(rotations: Tensor) -> Tensor:
    """The inverse of `from_vectors`, short of half a turn."""
    twice = (rotations - rotations.mT).flatten(-2)[..., [7, 2, 3]]
    return torch.nn.functional.normalize(twice, dim=-1) * angles_of(rotations)[..., None]


def angles_of(rotations: Tensor) -> Tensor:
    sines = (rotations - rotations.mT).flatten(-2).norm(dim=-1) / math.sqrt(2)
    return torch.atan2(sines, rotations.diagonal(dim1=-2, dim2=-1).sum(-1) - 1)


def spiral(count: int, device: torch.device) -> Tensor:
    """So many rotations, evenly spread (Alexa, 2022)."""
    steps = torch.arange(count, dtype=torch.float64) + 0.5
    radii = (steps / count).sqrt(), (1 - steps / count).sqrt()
    parts = [
        r * f(math.tau * steps / rate) for r, rate in zip(radii, SPIRAL, strict=True) for f in (torch.sin, torch.cos)
    ]
    return from_quaternions(torch.stack(parts, 1)).float().to(device)


def at_random(generator: torch.Generator) -> Tensor:
    return from_quaternions(torch.randn(4, generator=generator, device=generator.device))


def nearest_orthogonal(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix)
    return left @ right

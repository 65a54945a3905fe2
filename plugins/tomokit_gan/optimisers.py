"""Descent steps on a batch of parameter vectors (S, P), in place."""

import torch
from torch import Tensor

MEMORY = 0.99  # Adam's β₂. Its β₁ is 0: momentum makes the two players circle each other.


class Adam:
    """Adam without momentum, each coordinate's step multiplied by `scales`.

    With `pooled`, all of a start's coordinates share one normalisation, so a step keeps the gradient's direction.
    """

    def __init__(self, parameters: Tensor, rate: float, scales: Tensor | None = None, pooled: bool = False) -> None:
        self.parameters, self.rate, self.scales = parameters, rate, scales
        self.pooled, self._least = pooled, parameters.new_tensor(1e-16)
        self.memory = parameters.new_zeros(len(parameters), 1 if pooled else parameters.shape[1])

    def step(self, gradient: Tensor, factor: float, count: int) -> None:
        """Take the `count`-th step, from 1, at `factor` times the rate. Overwrites `gradient`."""
        power = torch.addcmul(self._least, gradient, gradient)
        self.memory.lerp_(power.sum(1, keepdim=True) if self.pooled else power, (1 - MEMORY) / (1 - MEMORY**count))
        scaled = gradient if self.scales is None else gradient.mul_(self.scales)
        self.parameters.addcmul_(scaled, self.memory.rsqrt(), value=-self.rate * factor)


class ClippedDescent:
    """Gradient descent in which each start's gradient is cut down to `norm`, or with `exactly` scaled to it."""

    def __init__(self, parameters: Tensor, rate: float, norm: float, exactly: bool = False) -> None:
        self.parameters, self.rate, self.norm = parameters, rate, norm
        self.least = 1e-12 if exactly else norm
        self.memory = parameters.new_zeros(0)

    def step(self, gradient: Tensor, factor: float, count: int) -> None:
        lengths = gradient.norm(dim=1, keepdim=True).clamp_min_(self.least)
        self.parameters.addcdiv_(gradient, lengths, value=-self.rate * factor * self.norm)

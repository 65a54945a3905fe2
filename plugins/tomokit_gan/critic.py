"""The critic: a small ReLU network for each start, with its gradients written out by hand.

Autograd needs a second backward pass for the gradient penalty, and on a network this small its
bookkeeping costs more than the arithmetic.
"""

import math
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tomokit.numerics import CompiledKernels

KERNELS = CompiledKernels(Path(__file__).with_suffix(".c"))
WIDEST_COMPILED, COMPILED_BLOCK = 128, 32  # The weights of a wider network do not stay in the cache.

Layer = tuple[Tensor, Tensor]
"""Weights (S, inputs, outputs) and biases (S, 1, outputs)."""

# gate(values, activations, 0) is values·(activations > 0) in one pass.
gate = torch.ops.aten.threshold_backward


class Bounds(NamedTuple):
    """The penalties slope·Σ (‖∇D(between)‖ − 1)² and score·Σ D²/2, the second over real and simulated samples."""

    slope: float
    two_sided: bool
    """Whether a slope below 1 is penalised too."""
    score: float


class Critic:
    """S independent networks inputs → width → width/2 → width/4 → 1, whose weights share one (S, P) buffer."""

    def __init__(self, starts: int, inputs: int, width: int, spectral_norm: bool, device: torch.device) -> None:
        self.shapes = list(pairwise((inputs, width, width // 2, width // 4, 1)))
        count = sum((rows + 1) * columns for rows, columns in self.shapes)
        self.parameters = torch.zeros(starts, count, device=device)
        self._stored = self._split(self.parameters)

        self.spectral_norm = spectral_norm
        outputs = [columns for _, columns in self.shapes]
        self.singular_vectors = torch.ones(starts, sum(outputs), 1, device=device)
        """Where the power iteration for each layer's largest singular value has got to."""
        self._right_vectors = self.singular_vectors.split(outputs, dim=1)

    def randomise(self, spread: float | None, generator: torch.Generator) -> None:
        """Draw Gaussian weights of standard deviation `spread`, or else 1/√inputs. Biases stay zero."""
        for weights, _ in self._stored:
            weights.normal_(0, spread or weights.shape[1] ** -0.5, generator=generator)

    def revive(self, samples: Tensor) -> None:
        """Let each unit that is off for all `samples` (S, B, inputs) be on for some, with no change to the scores.

        The penalty on the scores is cheapest to meet by switching units off, and no gradient switches one on again.
        """
        for (weights, biases), (onward, _) in pairwise(self._stored):
            sums = torch.baddbmm(biases, samples, weights)
            dead = sums.amax(1, keepdim=True) <= 0
            raised = dead * -sums.mean(1, keepdim=True)
            biases += raised
            onward *= ~dead.mT
            samples = (sums + raised).relu_()

    def judge(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """(S, B, inputs) → the scores D(x), (S, B), and their gradients ∇D(x), (S, B, inputs)."""
        if self._is_compiled(samples):
            scores, slopes = samples.new_empty(samples.shape[:2]), samples.new_empty(samples.shape)
            self._call("judge", samples.contiguous(), scores, slopes)
            return scores, slopes
        layers = self._normalised()[0] if self.spectral_norm else self._stored
        activations = _forward(layers, samples)
        slopes = _backward(layers, activations, layers[-1][0].mT)[0].bmm(layers[0][0].mT)
        return _scores(layers, activations), slopes

    def gradient(self, real: Tensor, fake: Tensor, counts: Tensor, between: Tensor, bounds: Bounds) -> Tensor:
        """(S, P): the gradient by `parameters` of Σ counts·D(fake) − Σ D(real), plus the penalties of `bounds`.

        Samples are (S, any, inputs), and `counts` is (S, fakes). `between` may be empty.
        """
        samples, batch = torch.cat([real, fake, between], dim=1), real.shape[1]
        if self._is_compiled(samples):
            gradients = samples.new_empty(len(samples), self._lanes(samples), self.parameters.shape[1])
            penalties = float(bounds.slope), 1e-12 if bounds.two_sided else 1.0, float(bounds.score)
            weights = counts.float().expand(fake.shape[:2]).contiguous()
            self._call("gradient", samples.contiguous(), weights, gradients, batch, fake.shape[1], *penalties)
            return gradients.sum(1)
        layers, singular = self._normalised() if self.spectral_norm else (self._stored, [])
        scored = batch + fake.shape[1]
        activations = _forward(layers, samples)
        signs = real.new_ones(*activations[0].shape[:2], 1)
        signs[:, :batch] = -1
        signs[:, batch:scored, 0] = counts
        if bounds.score:
            signs[:, :scored].addcmul_(
                signs[:, :scored].abs(), _scores(layers, activations)[:, :scored, None], value=bounds.score
            )
        deltas = [*_backward(layers, activations, signs * layers[-1][0].mT), signs]

        if between.shape[1]:
            # With the ReLU gates held, ∇D is linear in each weight matrix. So the penalty's gradient is the usual
            # activationsᵀ·deltas, with ∂penalty/∂∇D sent forward through the gates in place of the activations.
            slopes = deltas[0][:, scored:].bmm(layers[0][0].mT)
            excess = 1 - slopes.norm(dim=-1, keepdim=True).clamp_min_(1e-12 if bounds.two_sided else 1).reciprocal_()
            tangent = torch.mul(slopes, excess.mul_(2 * bounds.slope), out=activations[0][:, scored:])
            for (weights, _), hidden in zip(layers, activations[1:], strict=False):
                rows = hidden[:, scored:]
                tangent = gate.grad_input(tangent.bmm(weights), rows, 0, grad_input=rows)

        by_weights = [inputs.mT.bmm(delta) for inputs, delta in zip(activations, deltas, strict=True)]
        for by, (weights, _), (direction, value) in zip(by_weights, layers, singular, strict=False):
            by.addcmul_(direction, (by * weights).sum((1, 2), keepdim=True), value=-1).div_(value)
        by_biases = [delta[:, :scored].sum(1) for delta in deltas]
        return torch.cat([by.flatten(1) for pair in zip(by_weights, by_biases, strict=True) for by in pair], dim=1)

    def _is_compiled(self, samples: Tensor) -> bool:
        plain = not (self.spectral_norm or samples.requires_grad or self.parameters.requires_grad)
        return plain and self.shapes[0][1] <= WIDEST_COMPILED and KERNELS.serves(samples)

    def _lanes(self, samples: Tensor) -> int:
        """Among how many threads each start's samples are shared."""
        return max(1, min(torch.get_num_threads() // len(samples), samples.shape[1] // (4 * COMPILED_BLOCK)))

    def _call(self, name: str, samples: Tensor, *arguments: Tensor | float) -> None:
        assert samples.shape[::2] == (len(self.parameters), self.shapes[0][0])
        sizes = [8 * math.ceil(inputs / 8) for inputs, _ in self.shapes]
        room = sum(3 * rows * columns for rows, columns in pairwise(sizes)) + 3 * (COMPILED_BLOCK + 2) * sum(sizes)
        scratch = samples.new_empty(torch.get_num_threads(), room), room, self._lanes(samples)
        shape = *self.parameters.shape, self.shapes[0][1], *samples.shape[1:]
        KERNELS.call(name, self.parameters, samples, *arguments, *scratch, *shape)

    def _normalised(self) -> tuple[list[Layer], list[tuple[Tensor, Tensor]]]:
        """One power iteration. Gives the layers W/σ, and for each ∂σ/∂W = uvᵀ and σ (Miyato and others, 2018)."""
        layers, singular = [], []
        for (weights, biases), right in zip(self._stored, self._right_vectors, strict=True):
            left = normalize(weights.bmm(right), dim=1)
            image = weights.mT.bmm(left)
            value = image.norm(dim=1, keepdim=True)
            right.copy_(image / value)
            layers.append((weights / value, biases))
            singular.append((left * right.mT, value))
        return layers, singular

    def _split(self, flat: Tensor) -> list[Layer]:
        blocks = flat.split([(rows + 1) * columns for rows, columns in self.shapes], dim=1)
        stacked = [block.unflatten(1, (-1, columns)) for block, (_, columns) in zip(blocks, self.shapes, strict=True)]
        return [(layer[:, :-1], layer[:, -1:]) for layer in stacked]


def _forward(layers: list[Layer], samples: Tensor) -> list[Tensor]:
    """The input of each layer."""
    activations = [samples]
    for weights, biases in layers[:-1]:
        activations.append(activations[-1].bmm(weights).add_(biases).relu_())
    return activations


def _scores(layers: list[Layer], activations: list[Tensor]) -> Tensor:
    weights, biases = layers[-1]
    return torch.baddbmm(biases.mT, weights.mT, activations[-1].mT)[:, 0]


def _backward(layers: list[Layer], activations: list[Tensor], top: Tensor) -> list[Tensor]:
    """The gradient at each hidden layer before its ReLU, from `top`, the gradient at the last one after it."""
    deltas = [gate(top.expand_as(activations[-1]), activations[-1], 0)]
    for (weights, _), hidden in zip(layers[-2:0:-1], activations[-2:0:-1], strict=True):
        delta = deltas[0].bmm(weights.mT)
        deltas.insert(0, gate.grad_input(delta, hidden, 0, grad_input=delta))
    return deltas

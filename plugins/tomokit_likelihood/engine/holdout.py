"""The test: which of two fitted models better predicts frames that it was not fitted to."""

import math
from collections.abc import Iterable
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

BLOCKS = 32
SIGNIFICANT = 2.0  # Standard errors.
SHARE = 0.25
STRAY = 8  # Median absolute deviations above the median.
LEAST_GAIN = 5.0  # Nats. On exact data, even a gain from rounding is significant.


def prefer(costs: Tensor, others: Tensor, angles: Tensor | None = None, unexplained: float = 0.0) -> bool:
    """Whether a model's held-out `costs` (L,) are plainly below the `others` of a simpler one.

    What any model misses in real frames is shared by neighbouring views, so it does not average out. The paired test
    therefore counts whole sectors of the `angles` (L,) as its samples. Any further freedom also takes up some of
    that misfit, so the gain must be a fair share of the nats in each frame that are still `unexplained` by noise.
    """
    gains = (others - costs).double()
    if angles is not None:
        gains = gains[(angles % math.pi).argsort()]
    blocks = torch.stack([block.sum() for block in gains.tensor_split(min(BLOCKS, len(gains)))])
    return bool(
        blocks.sum()
        > LEAST_GAIN + SHARE * unexplained * len(gains) + SIGNIFICANT * blocks.std() * math.sqrt(len(blocks))
    )


def capped(costs: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """So that a frame which is a stray under both models, such as one of another object, speaks for neither."""
    medians = [each.median() for each in (costs, others)]
    cap = min(
        median + STRAY * (each - median).abs().median() for each, median in zip((costs, others), medians, strict=True)
    )
    return costs.clamp_max(cap), others.clamp_max(cap)


class Fitted(Protocol):
    @property
    def is_explained(self) -> bool:
        """Whether it leaves so little beyond the noise that no other start could do better."""

    def held_out_costs(self, other: Self, /) -> tuple[Tensor, Tensor]:
        """Its own and the `other`'s, (L,) each, for the same frames in the same units."""


Answer = TypeVar("Answer", bound=Fitted)


def best_start(answers: Iterable[Answer]) -> Answer:
    """The one that predicts best. None is simpler, so no margin is asked. They are made only while they can matter."""
    answers = iter(answers)
    best = next(answers)
    while not best.is_explained and (other := next(answers, None)) is not None:
        ours, theirs = best.held_out_costs(other)
        best = best if ours.sum() <= theirs.sum() else other
    return best

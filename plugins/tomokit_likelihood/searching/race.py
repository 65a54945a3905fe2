"""A race of starts: all are fitted a little, and only the better ones go on."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeVar

from torch import Tensor


class Batch(Protocol):
    def __getitem__(self, chosen: Tensor, /) -> Self: ...


Entrants = TypeVar("Entrants", bound=Batch)


def race(
    entrants: Entrants, fit: Callable[[int, Entrants], tuple[Entrants, Tensor]], survivors: Sequence[int]
) -> tuple[Entrants, Tensor]:
    """The last round's survivors and their costs, best first. `fit` is given the round's number and its entrants."""
    for index, count in enumerate(survivors):
        entrants, costs = fit(index, entrants)
        best = costs.argsort()[:count]
        entrants, costs = entrants[best], costs[best]
    return entrants, costs

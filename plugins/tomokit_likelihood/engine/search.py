"""The search for the best of many optima: successive halving of independent starts, and then basin hopping."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

GAIN = 3.0  # The nats by which a hop has to beat its parent.


class Batch(Protocol):
    def __getitem__(self, chosen: Tensor, /) -> Self: ...


class Joinable(Batch, Protocol):
    @classmethod
    def joined(cls, batches: Sequence[Self], /) -> Self: ...

    def __len__(self) -> int: ...


Entrants = TypeVar("Entrants", bound=Batch)
Pool = TypeVar("Pool", bound=Joinable)


def race(
    entrants: Entrants, fit: Callable[[int, Entrants], tuple[Entrants, Tensor]], survivors: Sequence[int]
) -> tuple[Entrants, Tensor]:
    """The last round's survivors and their costs, best first. `fit` is given the round's number and its entrants."""
    for index, count in enumerate(survivors):
        entrants, costs = fit(index, entrants)
        best = costs.argsort()[:count]
        entrants, costs = entrants[best], costs[best]
    return entrants, costs


def basin_hopping(
    pool: Pool, hop: Callable[[Pool], Pool], fit: Callable[[Pool], tuple[Pool, Tensor]], rounds: int, patience: int = 1
) -> tuple[Pool, Tensor]:
    """The `pool`, best first, and its costs, once so many rounds of hops from its first member have failed to gain.

    The pool is fitted beside the hops, or one would win merely by having had more steps. A hop that wins takes its
    parent's place, so the members stay independent, and their agreement is evidence.
    """
    count = len(pool)
    for _ in range(rounds):
        pool, costs = fit(type(pool).joined([pool, hop(pool[torch.zeros(1, dtype=torch.long)])]))
        members, best = torch.arange(count, device=costs.device), count + costs[count:].argmin()
        if won := bool(costs[best] < costs[0] - GAIN):
            members[0] = best
        members = members[costs[members].argsort()]
        pool, costs, patience = pool[members], costs[members], patience - (not won)
        if not patience:
            break
    return pool, costs


def reverse_sectors(angles: Tensor, count: int, generator: torch.Generator, symmetry: int = 1) -> Tensor:
    """(count, rows): `angles` with a random sector of them reversed, and in every other set sent opposite too.

    A local optimum is mostly right, but runs through some of the views backwards.
    """
    period = 2 * math.pi / math.lcm(2, symmetry)
    first, width = period * torch.rand((2, count, 1), generator=generator, device=angles.device)
    width = 0.15 * period + 0.7 * width
    within, opposite = (angles - first) % period, math.pi * (torch.arange(count, device=angles.device)[:, None] % 2)
    return torch.where(within < width, angles + width - 2 * within + opposite, angles)

"""What every step of a run shares, including the record from which an interrupted run goes on."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from tomokit import Monitor, State, Task
from tomokit_filament.model import Candidates, Section

Batch = TypeVar("Batch", bound=Candidates)

# A checkpoint without this key is of other steps, and the run starts anew. Count it up whenever the steps change.
GENERATOR = "generator.2"
HALF_WAY = 4  # How many steps there will be is not known, so progress nears its end ever more slowly.


class Context:
    def __init__(self, task: Task, monitor: Monitor, effort: float, crossover: float | None) -> None:
        """`crossover` is in pixels, if it is given."""
        self.generator, self.device = task.generator, task.generator.device
        self.symmetry, self.effort, self.crossover = task.symmetry, effort, crossover
        self.sections = cache(lambda size: Section(size, task.registry, task.generator.device))
        self._monitor, self._steps = monitor, 0
        saved = monitor.resumed() or {}
        self._state: State = dict(saved) if GENERATOR in saved else {}
        if self._state:
            self.generator.set_state(self._state[GENERATOR])

    def step(self, stage: str, kind: type[Batch], work: Callable[[], tuple[Batch, Tensor]]) -> tuple[Batch, Tensor]:
        """The batch and the costs that `work` makes, or made before the run was interrupted.

        All that is slow or random happens within a step. What lies between steps is simply done again.
        """
        keys = [f"{self._steps}.{name}" for name in ("costs", *(field.name for field in fields(kind)))]
        if keys[0] not in self._state:
            batch, costs = work()
            values = costs, *(getattr(batch, field.name) for field in fields(kind))
            self._state |= {key: value.contiguous() for key, value in zip(keys, values, strict=True)}
            self._state[GENERATOR] = self.generator.get_state()
            self._monitor.checkpoint(lambda: dict(self._state))
        costs, *parts = (self._state[key].to(self.device) for key in keys)
        self._steps += 1
        self._monitor.progress(self._steps / (self._steps + HALF_WAY), stage, costs.min())
        return kind(*parts), costs

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device)

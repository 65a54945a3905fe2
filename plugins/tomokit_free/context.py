"""What every step of a run shares, including the record from which an interrupted run goes on."""

from collections.abc import Callable
from itertools import count, takewhile

import torch
from torch import Tensor

from tomokit import Monitor, State

GENERATOR = "generator.1"  # Count this up whenever the steps change, so that an older checkpoint is ignored.
HALF_WAY = 4  # How many steps there will be is not known, so progress nears its end ever more slowly.


class Context:
    def __init__(self, generator: torch.Generator, monitor: Monitor, effort: float) -> None:
        self.generator, self.effort, self._monitor, self._steps = generator, effort, monitor, 0
        saved = monitor.resumed() or {}
        self._state: State = dict(saved) if GENERATOR in saved else {}
        if self._state:
            generator.set_state(self._state[GENERATOR])

    def step(self, stage: str, work: Callable[[], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """What `work` makes, or made before the run was interrupted. All that is random happens within a step."""
        if f"{self._steps}.0" not in self._state:
            self.report(stage)
            self._state |= {f"{self._steps}.{place}": values.contiguous() for place, values in enumerate(work())}
            self._state[GENERATOR] = self.generator.get_state()
            self._monitor.checkpoint(lambda: dict(self._state))
        keys = list(takewhile(self._state.__contains__, (f"{self._steps}.{place}" for place in count())))
        self._steps += 1
        return tuple(self._state[key].to(self.generator.device) for key in keys)

    def report(self, stage: str, objective: Tensor | None = None) -> None:
        self._monitor.progress(self._steps / (self._steps + HALF_WAY), stage, objective)

    def some(self, total: int, most: int) -> Tensor:
        """Distinct numbers below `total`, at random."""
        return torch.randperm(total, generator=self.generator, device=self.generator.device)[:most]

"""How the learning rates fall within a stage, and when it ends."""

from dataclasses import dataclass
from typing import Literal

LEAST_FACTOR = 0.03
LEAST_GAIN = 0.03  # Of the misfit that noise does not explain.
HALVINGS = 4


@dataclass
class Schedule:
    """`linear` and `plateau` fall to nearly zero over the second half of `steps`; `plateau` may do so sooner."""

    kind: Literal["linear", "plateau", "steps"]
    steps: int
    halvings: float = 0
    least_misfit: float = float("inf")

    def factor(self, count: int) -> float:
        """What the rates are multiplied by after `count` steps."""
        if self.kind == "steps":
            return 0.5 ** (4 * count // self.steps)
        return min(0.5**self.halvings, LEAST_FACTOR + 2 * (1 - count / self.steps))

    def observe(self, misfit: float, noise: float) -> None:
        """Halve the rates unless `misfit`, of which noise explains `noise`, is clearly the least so far."""
        if self.kind == "plateau" and not self.least_misfit - misfit > LEAST_GAIN * max(misfit - noise, 0):
            self.halvings += 1
        self.least_misfit = min(self.least_misfit, misfit)

    def done(self, count: int) -> float:
        """The share of the stage that is over; 1 at its end."""
        return max(count / self.steps, self.halvings / HALVINGS)

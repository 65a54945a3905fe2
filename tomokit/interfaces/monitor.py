"""A solver's line to the outside: progress and resumable state."""

from collections.abc import Callable

from torch import Tensor

State = dict[str, Tensor]


class Monitor:
    """Receives a solver's reports. This base class drops them.

    Costly values are passed as functions, which the monitor calls only when it wants them, so a solver
    may report often without synchronising with its device.
    """

    def progress(
        self,
        fraction: float,
        stage: str,
        objective: Tensor | None = None,
        image: Callable[[], Tensor] | None = None,
    ) -> None:
        """`fraction` of the work is done. `objective` is a scalar to plot; `image` renders the best so far."""

    def checkpoint(self, state: Callable[[], State]) -> None:
        """Offer all that is needed to go on from here exactly as an unbroken run would, generator included."""

    def resumed(self) -> State | None:
        """The state last saved by an interrupted run of the same problem, as CPU tensors, or None."""
        return None

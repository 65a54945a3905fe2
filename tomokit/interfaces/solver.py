"""A reconstruction method, and its line to the outside: progress and resumable state."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces.angle_model import AngleModel
from tomokit.interfaces.estimate import Estimate
from tomokit.interfaces.part import Part
from tomokit.interfaces.problem import Problem
from tomokit.interfaces.representation import Representation
from tomokit.interfaces.slab import Slab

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


class Solver(Part):
    """Turns a Problem into an Estimate, through the other interfaces alone."""

    default_representation: ClassVar[str] = "disk"

    needs_angles: ClassVar[bool] = False
    """Whether it reconstructs from known angles. If not, it is never shown them."""

    takes_start: ClassVar[bool] = False
    """Whether it accepts an initial guess, which `run` receives as `start`."""

    honours_instrument: ClassVar[bool] = False
    """Whether it works with `problem.instrument`. If not, it supposes a parallel beam and white noise."""

    honours_prior: ClassVar[bool] = False
    """Whether it uses `problem.prior`. If not, it is refused when a prior is given."""

    calibrates: ClassVar[bool] = False
    """Whether it also finds what is unknown of the instrument."""

    finds_objects: ClassVar[bool] = False
    """Whether it honours `problem.symmetry` and `problem.classes`, and finds them where they are None."""

    def refusal(self, representation: type[Representation], angle_model: type[AngleModel]) -> str | None:
        """Why it cannot work with these parts, or None if it can."""
        return None

    def solve(self, problem: Problem, start: Estimate | None = None, monitor: Monitor | None = None) -> Estimate:
        """Check that the problem suits this solver, then solve it."""
        if reason := self.refusal(type(problem.representation), type(problem.angle_model)):
            raise InputError(f"Solver {self.name!r} cannot work with these parts: {reason}")
        if self.needs_angles and problem.angles is None:
            raise InputError(f"Solver {self.name!r} needs the angles. Give them with --angles FILE.")
        if start is not None and not self.takes_start:
            raise InputError(f"Solver {self.name!r} takes no starting point. Leave out --init and --angles.")
        return self.run(problem, start, monitor or Monitor())

    @abstractmethod
    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        """The method itself, from the initial guess `start`, if any. Subclasses write this; callers use `solve`."""

    def solve_slab(self, slab: Slab, monitor: Monitor) -> Estimate:
        """From known angles, where a cone or a nodding axis mixes the slices: an `image` of shape (slices, n, n).

        A solver that does not override this is given each row as a sinogram, and the result is `doubtful`.
        """
        raise NotImplementedError(f"Solver {self.name!r} makes each slice from one row alone.")

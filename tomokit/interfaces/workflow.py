"""A way from an input that is not a list of projections to a result."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from numpy.typing import NDArray

from tomokit.interfaces.part import Part
from tomokit.interfaces.reader import Scan
from tomokit.interfaces.solver import Monitor

if TYPE_CHECKING:
    from tomokit.registry import Registry
    from tomokit.result import Result


@dataclass(frozen=True, kw_only=True)
class Task:
    """What a workflow is given."""

    scan: Scan
    registry: "Registry"

    generator: torch.Generator
    """The only source of randomness. Its device is the one to compute on."""

    symmetry: int | None = None
    classes: int | None = None
    """The object's order of rotation, and the number of objects. None asks the workflow to find out."""

    ordered: bool | None = None
    """Whether the frames are in time order, or None if that is to be found out."""

    start: NDArray[Any] | None = None
    """(n, n, n): a volume to start from, which spans the frames' width."""


class Workflow(Part):
    """Takes the place of every stage between reading and writing, as for the class averages of a filament."""

    axes: ClassVar[str] = "auto"
    """The order in which the input is stored, unless the user gives one. The usual guess holds only for projections."""

    takes_start: ClassVar[bool] = False
    honours_order: ClassVar[bool] = False
    """Whether it uses the task's `start`, and its `ordered`. If not, `--init` and `--ordered` are refused."""

    @classmethod
    def claims(cls, scan: Scan) -> str | None:
        """Why `scan` is no series of views about one axis and needs this workflow, or None.

        Every run with `--motion auto` asks this, so the answer must be quick, and None if there is any doubt.
        """
        return None

    @abstractmethod
    def run(self, task: Task, monitor: Monitor) -> "Result":
        """Prepare, solve and judge. The result has one angle for each of the scan's frames."""

    def export(self, result: "Result", folder: Path) -> None:
        """Write any further files into `folder`. They are published together with the usual ones."""

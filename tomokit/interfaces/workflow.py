"""A way from an input that is not a list of projections to a result."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import torch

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


class Workflow(Part):
    """Takes the place of every stage between reading and writing, as for the class averages of a filament."""

    axes: ClassVar[str] = "auto"
    """The order in which the input is stored, unless the user gives one. The usual guess holds only for projections."""

    @abstractmethod
    def run(self, task: Task, monitor: Monitor) -> "Result":
        """Prepare, solve and judge. The result has one angle for each of the scan's frames."""

    def export(self, result: "Result", folder: Path) -> None:
        """Write any further files into `folder`. They are published together with the usual ones."""

"""What a suite is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import NDArray
from pydantic import Field

from tomokit.interfaces import Options

Row = dict[str, Any]
Arrays = dict[str, NDArray[Any]]


class Study(Options):
    """The choices that decide a suite's figures. One folder holds one study."""

    suite: str
    quick: bool = False
    seed: int = Field(0, ge=0, lt=2**32)
    device: str = "auto"

    cap: float | None = Field(None, gt=0)
    """The seconds that the paper's recipe may take in `speed`."""

    scans: tuple[Path, ...] = ()
    """The measured scans of `scans`."""

    judge: Path | None = None
    cases: tuple[str, ...] = ()
    """The script that makes and scores the cases of `judged`, and those cases."""

    options: dict[str, str] = Field(default_factory=dict)
    """What `scale` and `judged` give `tomokit run` with --set."""

    @property
    def haste(self) -> dict[str, Any]:
        """The options that shorten a run of the default solver in a quick study."""
        return {"effort": 0.1} if self.quick else {}


@dataclass(frozen=True)
class Outcome:
    """What a cell measured: a row of plain values, and arrays for the figures."""

    row: Row
    arrays: Arrays = field(default_factory=dict)

    @property
    def broke(self) -> bool:
        return "error" in self.row


@dataclass(frozen=True)
class Cell:
    """One independent measurement. It can be sent to a worker, and is safe to repeat."""

    name: str
    """Words joined by slashes, such as `chest/clean/march`."""

    labels: Row
    measure: Callable[[], Outcome]

    def run(self) -> Outcome:
        """The labelled outcome. An error becomes part of it, so that one cell cannot end a long study."""
        try:
            outcome = self.measure()
        except Exception as error:
            outcome = Outcome({"error": f"{type(error).__name__}: {error}"})
        return Outcome({"cell": self.name} | self.labels | outcome.row, outcome.arrays)


class Suite(Protocol):
    """A module of this package."""

    def cells(self, study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
        """Every cell, in the order in which to run them."""

    def tabulate(self, outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
        """The rows of the CSV file and the Markdown page, for as many cells as have finished."""

    def draw(self, outcomes: list[Outcome], folder: Path) -> None:
        """Write the figures of the cells that ran to their end."""

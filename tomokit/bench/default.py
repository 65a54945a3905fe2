"""The suite `default`: the default solver with no options, on simulated scans of every kind that it handles."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from tomokit.bench.default_cases import groups
from tomokit.bench.default_runs import measure
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown

COLUMNS = {
    "title": ("Case", ""),
    "count": ("Projections", ",d"),
    "psnr": ("PSNR (dB)", ".1f"),
    "loss": ("Loss (dB)", ".1f"),
    "second_psnr": ("Second object (dB)", ".1f"),
    "sorted_right": ("In the right class", ".1%"),
    "angle_median": ("Angle error (°)", ".2f"),
    "d_tv": ("d_TV", ".3f"),
    "found": ("Found", ""),
    "verdict": ("Verdict", ""),
    "cpu_seconds": ("CPU time (s)", ".0f"),
}

HEADINGS = {
    "phantoms": "Phantoms",
    "instruments": "Real instruments",
    "stacks": "Stacks",
    "objects": "Symmetry and several objects",
}

LEGEND = """The angle error is the median. A loss is against the control above it, and a negative loss is a gain.
A stack's PSNR is that of its middle slice.
"""


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    made = []
    for group, cases in groups(study.quick).items():
        for name, case in cases.items():
            labels = {"group": group, "title": case.title, "control": case.control and f"{group}/{case.control}"}
            labels |= {key: case.recipe[key] for key in ("size", "count")}
            made.append(Cell(f"{group}/{name}", labels, partial(measure, case, study)))
    return made


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows: list[Row] = [
        {"verdict": "error"} | outcome.row if outcome.broke else dict(outcome.row) for outcome in outcomes
    ]
    psnrs = {row["cell"]: row["psnr"] for row in rows if "psnr" in row}
    for row in rows:
        if row["cell"] in psnrs and row["control"] in psnrs:
            row["loss"] = psnrs[row["control"]] - row["psnr"]
    page = f"# The default solver\n\n{LEGEND}"
    for group, heading in HEADINGS.items():
        if own := [row for row in rows if row["group"] == group]:
            filled = [key for key in COLUMNS if any(row.get(key) not in (None, "") for row in own)]
            shown = {key: COLUMNS[key] for key in filled if key != "d_tv" or group == "phantoms"}
            page += f"\n## {heading}\n\n" + markdown(own, shown)
    return rows, page


def draw(outcomes: list[Outcome], folder: Path) -> None:
    """The tables say all."""

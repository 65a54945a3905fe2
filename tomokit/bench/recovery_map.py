"""The suite `map`: where the default solver recovers an object, over noise and the number of projections."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from tomokit.bench import trust
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown, noise_name
from tomokit.bench.trials import Trial

SIZE, SNRS, COUNTS = 64, (math.inf, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03), (100, 300, 1000, 5000, 20_000)
QUICK_SIZE, QUICK_SNRS, QUICK_COUNTS = 24, (math.inf, 0.3), (100, 1000)

LEAST_GAIN = 6.0
"""In dB above the truth's average over rotations. So much means that three quarters of all else was found."""

ENDINGS = ("recovered", "too little data", "search fell short")


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    """A map of the chest phantom, or one of each picture."""
    size, snrs, counts = (QUICK_SIZE, QUICK_SNRS, QUICK_COUNTS) if study.quick else (SIZE, SNRS, COUNTS)
    subjects: dict[str, Any] = dict(pictures) if pictures else {"chest": "chest"}
    made = []
    for name, subject in subjects.items():
        for count in counts:
            for snr in snrs:
                recipe = {"size": size, "count": count, "snr": snr, "seed": study.seed}
                trial = Trial(subject, recipe, study.device)
                made.append(Cell(f"{name}/{noise_name(snr)}/{count}", {"object": name, **recipe}, trial.with_oracle))
    return made


def ending(row: Row) -> str:
    """One of ENDINGS. The data are to blame only if the oracle run did little better."""
    if row["gap"] > trust.BAD_GAP:
        return ENDINGS[2]
    return ENDINGS[0] if row["psnr"] >= row["round_psnr"] + LEAST_GAIN else ENDINGS[1]


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows = sorted((outcome.row for outcome in outcomes), key=lambda row: (row["object"], -row["snr"], row["count"]))
    rows = [row if "error" in row else row | {"ending": ending(row)} for row in rows]
    columns = {key: column for key, column in trust.COLUMNS.items() if key not in ("cell", "fault")} | {
        "ending": ("Ending", "")
    }
    legend = (
        "PSNR in dB, of the default run and of its oracle run started from the truth. Median angle error in degrees."
    )
    return rows, f"# Where recovery succeeds\n\n{legend}\n\n" + markdown(rows, columns)


def draw(outcomes: list[Outcome], folder: Path) -> None:
    from tomokit.bench.trial_figures import draw_map

    for name in {outcome.row["object"] for outcome in outcomes}:
        own = [outcome for outcome in outcomes if outcome.row["object"] == name]
        draw_map(own, ending, ENDINGS, folder / f"map-{name}.png")

"""The suite `scans`: measured scans whose recorded angles are hidden, and then found again."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown
from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.metrics import align, angle_errors
from tomokit.pipeline import reconstruct
from tomokit.reading import check_memory, read

QUICK_SIZE = 32

FORMS, PICTURED = ("ordered", "shuffled", "rough", "known"), "ordered"
ROUGH = np.radians(2)

KEPT, SWING = 2 / 3, 0.3
"""The mean chance that a projection is kept, and how far that chance rises and falls with the angle."""

PANELS = {
    "sinogram": "Frames lost, and no angles",
    "before": "Before: even steps assumed",
    "after": "After: angles found by tomokit",
    "recorded": "Check: the recorded angles",
}

COLUMNS = {
    "cell": ("Scan", ""),
    "kept": ("Projections", "d"),
    "angle_median": ("Median angle error (°)", ".2f"),
    "angle_p90": ("90th percentile (°)", ".2f"),
    "stated": ("Stated (°)", ".2f"),
    "covered": ("Within two deviations", ".0%"),
    "verdict": ("Verdict", ""),
    "seconds": ("Time (s)", ".1f"),
}


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    if not study.scans:
        raise InputError("The suite `scans` needs at least one --scan FILE that records its angles.")
    made: dict[str, Cell] = {}
    for path in study.scans:
        if read(path).angles is None:
            raise InputError(
                f"{path} records no angles. Add them with `tomokit convert {path} --angles FILE -o NEW.h5`."
            )
        for form in FORMS:
            if (name := f"{path.stem}/{form}") in made:
                raise InputError(f"Two scans are named {path.stem!r}. Rename one of them.")
            made[name] = Cell(name, {"path": str(path.absolute())}, partial(_measure, path.absolute(), form, study))
    return list(made.values())


def disguised(scan: Scan, seed: int, form: str = "shuffled") -> tuple[Scan, NDArray[Any], NDArray[Any] | None]:
    """The scan with no angles, the recorded angles of the frames that it has, and any angles that a run is given."""
    assert scan.angles is not None
    rng = np.random.default_rng(seed)
    if form in ("rough", "known"):
        given = scan.angles + (form == "rough") * ROUGH * rng.normal(size=len(scan.angles))
        return replace(scan, angles=None), scan.angles, given
    chances = KEPT + SWING * np.cos(2 * scan.angles + rng.uniform(0, 2 * np.pi))
    kept = np.flatnonzero(rng.random(len(chances)) < chances)
    kept = rng.permutation(kept) if form == "shuffled" else kept
    check_memory(8 * int(np.prod(scan.frames.shape)), "Thinning this scan", "Convert a few of its rows first.")
    return replace(scan, frames=scan.frames[:][kept], angles=None, axes="theta:y:x"), scan.angles[kept], None


def _measure(path: Path, form: str, study: Study) -> Outcome:
    scan, recorded, given = disguised(read(path), study.seed, form)
    run = partial(reconstruct, scan, size=QUICK_SIZE if study.quick else None, device=study.device)
    began = time.perf_counter()
    result = run(angles=given, options=study.haste)
    seconds, errors = time.perf_counter() - began, angle_errors(result.angles, recorded)
    stated, (median, p90) = np.degrees(result.angle_uncertainty), np.percentile(errors, (50, 90))
    row = {"kept": len(recorded), "angle_median": median, "angle_p90": p90, "verdict": result.verdict}
    row |= {"stated": float(np.nanmedian(stated)), "covered": float(np.mean(errors <= 2 * stated)), "seconds": seconds}
    if form != PICTURED:
        return Outcome(row)

    even = np.linspace(recorded.min(), recorded.max(), len(recorded))
    before, check = (run(solver="tv", angles=angles, assess=False).image for angles in (even, recorded))
    after = align(result.image, check) if result.image.shape == check.shape else result.image
    arrays = {
        "sinogram": scan.frames[:, scan.frames.shape[1] // 2],
        "before": before,
        "after": after,
        "recorded": check,
    }
    return Outcome(row, {name: values.astype(np.float32) for name, values in arrays.items()})


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows = [outcome.row for outcome in outcomes]
    legend = (
        "`ordered` and `shuffled` lack about a third of the projections, unevenly, and all angles. "
        "`rough` is given angles with errors of 2°, and `known` the recorded ones."
    )
    return rows, f"# Measured scans\n\n{legend}\n\n" + markdown(rows, COLUMNS)


def draw(outcomes: list[Outcome], folder: Path) -> None:
    from tomokit.bench.sheets import sheet

    for outcome in (each for each in outcomes if each.arrays):
        peak = np.percentile(outcome.arrays["recorded"], 99.9)
        with sheet(folder / f"{outcome.row['cell'].partition('/')[0]}.png", 1, len(PANELS), (2.3, 2.05)) as grid:
            for axes, (name, title) in zip(grid[0], PANELS.items(), strict=True):
                scale = {} if name == "sinogram" else {"vmin": 0, "vmax": peak}
                axes.imshow(outcome.arrays[name], "gray", extent=(0, 1, 0, 1), **scale)
                axes.set_title(title)
                axes.set_axis_off()

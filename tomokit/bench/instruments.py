"""The suite `instruments`: scans that are taken as ideal, beside the same scans with their instruments found."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown
from tomokit.interfaces import Scan
from tomokit.metrics import align_image, evaluate
from tomokit.pipeline import reconstruct
from tomokit.simulation import simulate

SIZE, QUICK_SIZE = 96, 24
SCAN = {"object": "chest", "count": 400, "snr": 300, "turn": "full"}

IDEAL = {"beam": "parallel", "noise": "white", "hardening": 0, "wild_pixels": "off", "shifts": "none"}
WAYS: dict[str, tuple[str, dict[str, Any]]] = {"ideal": ("Taken as ideal", IDEAL), "found": ("Instrument found", {})}

COLUMNS = {
    "title": ("Scan", ""),
    "way": ("Instrument", ""),
    "psnr": ("PSNR (dB)", ".1f"),
    "angle_median": ("Angle error (°)", ".2f"),
}


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    size = QUICK_SIZE if study.quick else SIZE
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "fan": ("A fan of 12°", {"fan_degrees": 12}),
        "hardening": ("Beam hardening", {"hardening": 0.55}),
        "edge": ("The axis near the edge", {"detector_width": size * 11 // 16, "axis_offset": -size * 5 / 32}),
        "photons": ("100 photons a pixel", {"count": 3000, "snr": math.inf, "photons": 100}),
        "wild": ("Wild pixels", {"count": 3000, "snr": 10, "wild_pixels": 0.003}),
    }
    made = []
    for name, (title, effects) in cases.items():
        recipe = SCAN | {"size": size, "seed": study.seed} | effects
        for way, (_, options) in WAYS.items():
            measure = partial(_measure, recipe, options | study.haste, study.device)
            made.append(Cell(f"{name}/{way}", {"title": title, "way": way}, measure))
    return made


def _measure(recipe: dict[str, Any], options: dict[str, Any], device: str) -> Outcome:
    scan, truth = simulate(recipe)
    result = reconstruct(Scan(frames=scan.frames, flats=scan.flats), options=options, device=device, assess=False)
    scores, size = evaluate(result, truth), len(truth.image)
    inner = slice((len(result.image) + size) // 2, (len(result.image) + size) // 2 + size)
    image = align_image(np.pad(result.image, size)[inner, inner], truth.image) / truth.image.max()
    return Outcome({"psnr": scores.psnr, "angle_median": scores.angle_median}, {"image": image.astype(np.float32)})


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows = [outcome.row for outcome in outcomes]
    return rows, "# What finding the instrument gains\n\n" + markdown(rows, COLUMNS)


def draw(outcomes: list[Outcome], folder: Path) -> None:
    from tomokit.bench.sheets import sheet

    titles, ways = list(dict.fromkeys(outcome.row["title"] for outcome in outcomes)), list(WAYS)
    with sheet(folder / "instruments.png", len(ways), len(titles), (1.7, 1.55)) as grid:
        for outcome in outcomes:
            axes = grid[ways.index(outcome.row["way"]), titles.index(outcome.row["title"])]
            axes.imshow(outcome.arrays["image"], "gray", vmin=0, vmax=1)
        for axes in grid.flat:
            axes.set(xticks=[], yticks=[])
        for axes, title in zip(grid[0], titles, strict=True):
            axes.set_title(title)
        for axes, (label, _) in zip(grid[:, 0], WAYS.values(), strict=True):
            axes.set_ylabel(label)

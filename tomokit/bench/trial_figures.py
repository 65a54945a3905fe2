"""The figures of `trust` and `map`."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tomokit.bench.sheets import plain_log_ticks, sheet
from tomokit.bench.study import Outcome, Row
from tomokit.report.summary import VERDICT_COLOURS

MARKERS = {"reliable": "o", "doubtful": "s", "failed": "X"}
SHADES = ("#cfe9da", "#fbe8c4", "#f7cfd0")


def draw_verdicts(rows: list[Row], gaps: tuple[float, float], path: Path) -> None:
    """Each trial's verdict, placed by how good the result really is."""
    with sheet(path, 1, 1, (6.5, 4)) as grid:
        axes = grid[0, 0]
        for verdict, marker in MARKERS.items():
            own = [(max(row["angle_median"], 0.01), row["gap"]) for row in rows if row["verdict"] == verdict]
            axes.plot(*np.reshape(own, (-1, 2)).T, marker, color=VERDICT_COLOURS[verdict], alpha=0.8, label=verdict)
        for gap in gaps:
            axes.axhline(gap, color="grey", linestyle=":")
        axes.set(xscale="log", xlabel="median angle error (degrees)", ylabel="dB below the oracle run")
        axes.set_yscale("symlog", linthresh=gaps[0], linscale=1.5)
        axes.set_yticks([-10, -3, -1, 0, 1, 3, 10, 30])
        axes.set_ylim(min(-1.5, *(1.2 * row["gap"] for row in rows)), max(5, *(1.2 * row["gap"] for row in rows)))
        plain_log_ticks(axes.xaxis)
        plain_log_ticks(axes.yaxis)


def draw_map(outcomes: list[Outcome], ending: Callable[[Row], str], endings: Sequence[str], path: Path) -> None:
    """Each reconstruction at its noise and count, with a caption shaded by which of the three `endings` it has."""
    snrs = sorted({outcome.row["snr"] for outcome in outcomes}, reverse=True)
    counts = sorted({outcome.row["count"] for outcome in outcomes}, reverse=True)
    shades = dict(zip(endings, SHADES, strict=True))
    with sheet(path, len(counts), len(snrs), (max(1.35, 5 / len(snrs)), 1.7)) as grid:
        for axes in grid.flat:
            axes.set(xticks=[], yticks=[], frame_on=False)
        for axes, snr in zip(grid[0], snrs, strict=True):
            axes.set_title("clean" if math.isinf(snr) else f"SNR {snr:g}")
        for axes, count in zip(grid[:, 0], counts, strict=True):
            axes.set_ylabel(f"{count:,} projections")
        for meaning, shade in shades.items():
            grid[0, 0].plot([], [], "s", color=shade, markersize=12, label=meaning)
        for outcome in outcomes:
            row = outcome.row
            axes = grid[counts.index(row["count"]), snrs.index(row["snr"])]
            axes.imshow(outcome.arrays["image"], cmap="gray", vmin=0, vmax=1)
            box = {"facecolor": shades[ending(row)], "edgecolor": "none", "pad": 2}
            axes.set_xlabel(f"{row['psnr']:.1f} dB, {row['angle_median']:.1f}°\n{row['verdict']}", bbox=box)

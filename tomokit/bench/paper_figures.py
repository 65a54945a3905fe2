"""The paper's kinds of figure: reconstructions, line profiles, PMFs and convergence."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomokit.bench.sheets import plain_log_ticks, sheet
from tomokit.bench.study import Outcome, Row

Case = dict[str, Outcome]
"""The outcomes of one image at one noise level, by method."""

PROFILED = ("glt", "made-gl", "em", "gan-learned", "march")
LEARNING = ("gan-learned", "march")

BARS = {
    "tv": ("Given the true angles", "#9aa3ad"),
    "march": ("The default", "#d9622b"),
    "": ("Other methods", "#3b75af"),
}
"""The legend's words and the colour of a method's bars."""


def draw_all(outcomes: list[Outcome], methods: list[str], folder: Path) -> None:
    cases: dict[tuple[str, str], Case] = {}
    for outcome in sorted(outcomes, key=lambda outcome: (outcome.row["seed"], outcome.row["noise"])):
        cases.setdefault((outcome.row["object"], outcome.row["noise"]), {})[outcome.row["method"]] = outcome
    present = [method for method in methods if any(method in case for case in cases.values())]
    _images(cases, present, folder / "images.png")

    styles = {method: {"label": method, "color": f"C{index}"} for index, method in enumerate(methods)}
    charts = partial(_charts, cases, styles)
    charts(_profiles, "row of the middle column", "intensity", folder / "profiles.png")
    charts(_pmfs, "angle (degrees)", "probability", folder / "pmfs.png")
    charts(_convergence, "seconds", "PSNR (dB)", folder / "convergence.png")


def _images(cases: dict[tuple[str, str], Case], methods: list[str], path: Path) -> None:
    with sheet(path, len(cases), 1 + len(methods), (1.3, 1.45)) as grid:
        for axes in grid.flat:
            axes.set(xticks=[], yticks=[], frame_on=False)
        for axes, title in zip(grid[0], ["truth", *methods], strict=True):
            axes.set_title(title)
        for line, (names, case) in zip(grid, cases.items(), strict=True):
            line[0].imshow(_any(case)["true_image"], cmap="gray", vmin=0, vmax=1)
            line[0].set_ylabel(", ".join(names))
            for method, outcome in case.items():
                axes = line[1 + methods.index(method)]
                axes.imshow(outcome.arrays["image"], cmap="gray", vmin=0, vmax=1)
                axes.set_xlabel(f"{outcome.row['psnr']:.1f} dB")


def _charts(
    cases: dict[tuple[str, str], Case],
    styles: dict[str, Any],
    plot: Callable[[Any, Case, dict[str, Any]], None],
    across: str,
    upwards: str,
    path: Path,
) -> None:
    """One chart for each case: images down the sheet, noise levels across it."""
    objects, noises = list(dict.fromkeys(name for name, _ in cases)), sorted({noise for _, noise in cases})
    with sheet(path, len(objects), len(noises), (9 / len(noises), 2.2), sharex=True, sharey="row") as grid:
        for (name, noise), case in cases.items():
            axes = grid[objects.index(name), noises.index(noise)]
            axes.set_title(f"{name}, {noise}", loc="left")
            axes.grid()
            plot(axes, case, styles)
        for axes in grid[-1]:
            axes.set_xlabel(across)
        for axes in grid[:, 0]:
            axes.set_ylabel(upwards)


def _profiles(axes: Any, case: Case, styles: dict[str, Any]) -> None:
    truth = _any(case)["true_image"]
    axes.plot(truth[:, len(truth) // 2], color="black", linewidth=2.5, label="truth")
    for method in filter(case.get, PROFILED):
        axes.plot(case[method].arrays["image"][:, len(truth) // 2], **styles[method])
    axes.set_ylim(-0.2, 1.2)


def _pmfs(axes: Any, case: Case, styles: dict[str, Any]) -> None:
    truth = _any(case)
    degrees = np.linspace(0, 180, len(truth["true_pmf"]), endpoint=False)
    axes.fill_between(degrees, truth["sample_pmf"], step="mid", color="#d5dae2", label="histogram of the angles")
    axes.plot(degrees, truth["true_pmf"], color="black", linewidth=2.5, label="truth")
    learning = list(filter(case.get, LEARNING))
    for method in learning:
        axes.plot(degrees, case[method].arrays["pmf"], **styles[method])
    axes.set_title(", ".join(f"{method} d_TV {case[method].row['d_tv']:.3f}" for method in learning), loc="right")
    axes.set_xticks(range(0, 181, 45))


def _convergence(axes: Any, case: Case, styles: dict[str, Any]) -> None:
    for method, outcome in case.items():
        if method == "tv":
            axes.axhline(outcome.row["psnr"], linestyle=":", **styles[method] | {"label": "tv, with the true angles"})
        else:
            axes.plot(*outcome.arrays["curve"].T, marker="o", markevery=[-1], markersize=4, **styles[method])
    axes.set_xscale("log")
    plain_log_ticks(axes.xaxis)


def _any(case: Case) -> dict[str, Any]:
    """The arrays of any one method, for the truth that they share."""
    return next(iter(case.values())).arrays


def draw_scores(rows: list[Row], methods: list[str], path: Path) -> None:
    """Each method's PSNR as a bar, with a panel for each image and noise level."""
    names, noises = (sorted({row[key] for row in rows}) for key in ("object", "noise"))
    shown = [method for method in methods if any(row["method"] == method for row in rows)]
    with sheet(path, len(noises), len(names), (2.8, 0.5 + 0.2 * len(shown)), sharey=True) as grid:
        for row in rows:
            axes = grid[noises.index(row["noise"]), names.index(row["object"])]
            label, colour = BARS.get(row["method"], BARS[""])
            bars = axes.barh(shown.index(row["method"]), row["psnr"], color=colour, label=label)
            axes.bar_label(bars, fmt="%.1f", padding=2)
            axes.set(title=f"{row['object']}, {row['noise'].replace('snr', 'SNR ')}", xlabel="PSNR (dB)")
            axes.margins(x=0.15)
        grid[0, 0].set_yticks(range(len(shown)), shown)
        grid[0, 0].invert_yaxis()

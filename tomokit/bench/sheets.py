"""A grid of panels, saved as a picture. It leaves matplotlib's global state as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from tomokit.storage.atomic import atomic_write

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e1e5eb",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "text.parse_math": False,  # Pictures' file names are among the labels.
}


@contextmanager
def sheet(path: Path, rows: int, columns: int, panel: tuple[float, float], **sharing: Any) -> Iterator[Any]:
    """Yield (rows, columns) axes, each `panel` inches wide and high. All named lines share one legend."""
    with matplotlib.rc_context(STYLE):
        figure = Figure((panel[0] * columns + 0.5, panel[1] * rows + 0.6), dpi=120, layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False, **sharing)
        yield grid
        named = {
            label: line for axes in grid.flat for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if named:
            figure.legend(named.values(), named, loc="outside lower center", ncols=min(len(named), 5))
        with atomic_write(path) as temporary:
            figure.savefig(temporary)


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis 0.1, 0.3, 1, 3, which needs no mathematical type."""
    if axis.get_scale() == "log":
        axis.set_major_locator(LogLocator(subs=(1, 3), numticks=20))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")

"""A result on matplotlib's axes."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from tomokit.errors import InputError, unknown_name
from tomokit.interfaces import Exhibit
from tomokit.reconstruction import Reconstruction
from tomokit.report import evidence, facts, pictures
from tomokit.report.chart import Chart
from tomokit.report.scale import Scale

TILE_INCHES = 1.2
"""The least width that a new figure gives to each of an exhibit's pictures, which leaves room for its label."""


def plot(result: Reconstruction, kind: str, ax: Axes | None) -> Axes:
    """See `Result.plot`."""
    if not isinstance(kind, str):
        raise InputError(f"`kind` must be a name such as 'image', not {type(kind).__name__}. Give axes as `ax=`.")
    if kind == "image":
        return _plot_image(result, ax)
    charts, exhibits = evidence.charts(result), {exhibit.title: exhibit for exhibit in result.exhibits}
    if kind in charts:
        return _plot_chart(charts[kind], ax)
    if kind not in exhibits:
        raise unknown_name("plot", kind, ["image", *charts, *exhibits])
    if exhibits[kind].values.ndim == 2:
        return _plot_chart(evidence.exhibit_chart(exhibits[kind]), ax)
    return _plot_pictures(exhibits[kind], ax, labelled=True)


def _plot_image(result: Reconstruction, ax: Axes | None) -> Axes:
    ax = _plot_pictures(pictures.objects(result), ax, labelled=result.images is not None)
    width = result.image.shape[1]
    share, label = Scale.of(result).bar(width)
    bar = AnchoredSizeBar(ax.transData, share * width, label, "lower left", 0.3, 0.4, 3, size_vertical=width / 100)
    bar.patch.set(alpha=0.8, linewidth=0)
    ax.add_artist(bar)
    special = ", ".join(f"{name.lower()} {value}" for name, value in facts.object_facts(result).items())
    ax.set_title(f"{result.verdict.capitalize()}, resolution {facts.facts(result)['Resolution']}\n{special}".strip())
    return ax


def _plot_pictures(exhibit: Exhibit, ax: Axes | None, labelled: bool) -> Axes:
    sheet, corners = pictures.montage(exhibit)
    if ax is None:
        columns = len({left for left, _ in corners})
        inches = max(3.5 * min(columns, 2), TILE_INCHES * columns)
        ax = _new_axes((inches + 1, inches * sheet.shape[0] / sheet.shape[1] + 0.6))
    if labelled:
        style: dict[str, Any] = {"color": "white", "size": "small", "va": "top", "parse_math": False}
        style["bbox"] = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 1}
        for corner, label in zip(corners, exhibit.labels, strict=True):
            ax.annotate(label, corner, (2, -2), textcoords="offset points", **style)
    window = pictures.Window.of(exhibit.values)
    shown = ax.imshow(sheet, cmap="gray", vmin=window.low, vmax=window.high, origin="upper")
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    ax.set_title(exhibit.title, parse_math=False)
    ax.set_axis_off()
    return ax


def _plot_chart(chart: Chart, ax: Axes | None) -> Axes:
    ax = ax or _new_axes((6, 3.2))
    for series in chart.series:
        (line,) = ax.plot(series.x, series.y, "." if series.style == "dots" else "-", markersize=3, label=series.name)
        if series.style == "area":
            ax.fill_between(series.x, series.y, color=line.get_color(), alpha=0.15, linewidth=0)
    if chart.threshold:
        ax.axhline(chart.threshold[0], color="grey", linestyle="--", linewidth=1, label=chart.threshold[1])
    if chart.legend or chart.threshold:
        ax.legend()
    for name, axis in (("x", chart.x), ("y", chart.y)):
        ax.set(**{f"{name}scale": "log" if axis.logarithmic else "linear"})
        ax.set(**{f"{name}ticks": axis.ticks, f"{name}label": axis.label})
    ax.set_title(chart.title, parse_math=False)
    return ax


def _new_axes(inches: tuple[float, float]) -> Axes:
    return plt.subplots(figsize=inches, layout="constrained")[1]

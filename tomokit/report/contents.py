"""What there is to show of a result: figures, pictures and charts."""

import textwrap
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from tomokit.interfaces import Exhibit
from tomokit.report.chart import Axis, Chart, Series
from tomokit.result import Result

MOST_DOTS = 1200
DEGREES = Axis("angle (degrees)", (0, 90, 180, 270, 360))


def facts(result: Result) -> dict[str, str]:
    """The few numbers that sum a result up."""
    used = np.isfinite(result.angles)
    spread = result.angle_uncertainty[np.isfinite(result.angle_uncertainty)]
    total = "" if used.all() else f" of {len(used):,}"
    return {
        "Solver": result.solver,
        "Projections": f"{used.sum():,}{total}",
        "Resolution": f"{result.resolution:.1f} pixels" if np.isfinite(result.resolution) else "none",
        "Angle uncertainty": f"{np.degrees(np.median(spread)):.2g}°" if len(spread) else "unknown",
    }


def instrument_facts(result: Result) -> dict[str, str]:
    """What measured the data, in a word or two each."""
    record = result.instrument or {}
    beam, noise = ((record.get(kind) or {}).get("name") for kind in ("beam", "noise"))
    return {
        "Beam": f"{beam}, {np.degrees(result.fan_angle):.1f}°" if result.fan_angle else beam or "parallel",
        "Response": "hardened" if record.get("hardening") else "linear",
        "Noise": noise or "white",
    }


def grey(values: ArrayLike, like: ArrayLike | None = None) -> Image.Image:
    """An 8-bit picture, in a window that a few extreme pixels of `like` (or of itself) cannot decide."""
    low, high = np.percentile(np.nan_to_num(np.asarray(values if like is None else like, float)), (0.5, 99.9))
    levels = (np.nan_to_num(np.asarray(values, float)) - low) / ((high - low) or 1)
    return Image.fromarray((255 * levels.clip(0, 1)).round().astype(np.uint8))


def evenly(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` indices, spread over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def pmf_chart(result: Result) -> Chart:
    density = np.append(result.pmf, result.pmf[0]) * len(result.pmf)
    series = Series("area", np.linspace(0, 360, len(density)), density)
    caption = "How often each view occurs. Where the turn starts, and which way it runs, cannot be known."
    return Chart("Angle distribution", caption, DEGREES, Axis.covering("relative to uniform", density), (series,))


def frc_chart(result: Result) -> Chart:
    caption = "Agreement between the images of two halves of the data. Detail is real only where it is high."
    across = Axis.covering("cycles per pixel", result.frc_frequencies)
    series = Series("area", result.frc_frequencies, result.frc)
    return Chart("Fourier ring correlation", caption, across, Axis("correlation", (0, 0.5, 1)), (series,))


def projection_charts(result: Result) -> list[Chart]:
    """What is known of each projection, against its angle."""

    def against_angle(title: str, caption: str, unit: str, values: NDArray[np.floating]) -> Chart:
        # A sample, but never without the extremes, which are what a reader looks for.
        extremes = np.argsort(np.nan_to_num(np.abs(values), nan=-1))[-MOST_DOTS // 20 :]
        shown = np.union1d(evenly(len(values), MOST_DOTS), extremes)
        series = Series("dots", np.degrees(result.angles[shown]), values[shown])
        return Chart(title, caption, DEGREES, Axis.covering(unit, values), (series,))

    misfit = "Each projection's misfit. Noise alone gives a level band; a bump marks views that the image does not fit."
    doubt = "Each angle's standard deviation, if the image is right."
    charts = [
        against_angle("Residuals", misfit, "relative to the median", result.residuals),
        against_angle("Angle uncertainty", doubt, "degrees", np.degrees(result.angle_uncertainty)),
    ]
    if result.shifts is not None and result.volume is None:
        caption = "Where the image's centre falls on the detector."
        charts.append(against_angle("Shifts", caption, "detector pixels", result.shifts))
    return charts


def pose_charts(result: Result) -> list[Chart]:
    """A stack's poses, against the frames in the input's order."""
    turning = "By how much the axis is turned within each frame."
    kinds = [
        ("Angles", "Each frame's angle about the axis.", "degrees", (result.angles + np.pi) % (2 * np.pi) - np.pi),
        ("Shifts across the axis", "Where the volume's centre falls.", "detector pixels", result.shifts),
        ("Shifts along the axis", "Where the volume's centre falls.", "detector pixels", result.heights),
        ("Slants", turning, "degrees", result.slants),
        ("Nods", "By how much the axis leans towards the source.", "degrees", result.nods),
    ]
    shown, charts = evenly(len(result.angles), MOST_DOTS), []
    for title, caption, unit, values in kinds:
        if values is not None and result.volume is not None:
            values = np.degrees(values) if unit == "degrees" else values
            upwards = Axis.covering(unit, values, from_zero=False)
            charts.append(
                Chart(title, caption, Axis.covering("frame", shown), upwards, (Series("dots", shown, values[shown]),))
            )
    return charts


def exhibit_chart(exhibit: Exhibit) -> Chart:
    x, y = exhibit.values[:, evenly(exhibit.values.shape[1], MOST_DOTS)]
    across, upwards = (Axis.covering(*each, from_zero=False) for each in zip(exhibit.labels, (x, y), strict=True))
    return Chart(exhibit.title, exhibit.caption, across, upwards, (Series("line", x, y),))


def convergence_chart(result: Result) -> Chart:
    history = [result.history[index] for index in evenly(len(result.history), MOST_DOTS)]
    series = []
    for stage, steps in groupby(history, key=lambda step: step[1]):
        seconds, _, objectives = zip(*steps, strict=True)
        series.append(Series("line", seconds, objectives, stage))
    stages = textwrap.shorten(", ".join(dict.fromkeys(line.name for line in series)), 120, placeholder=" …")
    caption = f"The solver's objective, with a line for each stage: {stages}. Stages need not be comparable."
    across = Axis.covering("seconds", [step[0] for step in history])
    upwards = Axis.covering("objective", [step[2] for step in history], from_zero=False)
    return Chart("Convergence", caption if series else "This solver reports no objective.", across, upwards, (*series,))

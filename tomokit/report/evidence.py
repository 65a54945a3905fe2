"""The charts that show how far a result can be trusted."""

import textwrap
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from tomokit.interfaces import Exhibit
from tomokit.reconstruction import Reconstruction
from tomokit.report.chart import Axis, Chart, Series, evenly
from tomokit.report.facts import object_names
from tomokit.report.scale import Scale

MOST_DOTS = 1200
DEGREES = Axis("angle (degrees)", (0, 90, 180, 270, 360))


def charts(result: Reconstruction) -> dict[str, Chart]:
    """Every chart of this result, by the name of the attribute that it shows."""
    return {
        "pmf": pmf_chart(result),
        "frc": frc_chart(result),
        **_projection_charts(result),
        **_pose_charts(result),
        "history": _convergence_chart(result),
    }


def pmf_chart(result: Reconstruction) -> Chart:
    pmfs, names = ([result.pmf], [""]) if result.pmfs is None else (list(result.pmfs), object_names(result))
    densities = [np.append(pmf, pmf[0]) * len(pmf) for pmf in pmfs]
    series = tuple(
        Series("area", np.linspace(0, 360, len(density)), density, name)
        for density, name in zip(densities, names, strict=True)
    )
    caption = "How often each angle occurs. Where the turn starts, and which way it runs, cannot be known."
    if result.symmetry > 1:
        caption += f" Because of the symmetry, angles that are {360 / result.symmetry:.4g}° apart cannot be told apart."
    upwards = Axis.covering("relative to uniform", densities)
    return Chart("Angle distribution", caption, DEGREES, upwards, series, legend=len(series) > 1)


def frc_chart(result: Reconstruction) -> Chart:
    scale = Scale.of(result)
    caption = "Agreement between the images of two halves of the data."
    if np.isfinite(result.resolution):
        caption += f" A prior can reach beyond the threshold, and the resolution is {scale.length(result.resolution)}."
    frequencies = result.frc_frequencies / scale.pixel
    return Chart(
        "Fourier ring correlation",
        caption,
        Axis.covering(scale.frequency_unit, frequencies),
        Axis("correlation", (0, 0.5, 1)),
        (Series("area", frequencies, result.frc),),
        threshold=(result.frc_threshold, f"threshold {result.frc_threshold:.3g}"),
    )


def _projection_charts(result: Reconstruction) -> dict[str, Chart]:
    """What is known of each projection, against its angle."""

    def against_angle(title: str, caption: str, unit: str, values: NDArray[np.floating]) -> Chart:
        # A sample, but never without the extremes, which are what a reader looks for.
        extremes = np.argsort(np.nan_to_num(np.abs(values), nan=-1))[-MOST_DOTS // 20 :]
        shown = np.union1d(evenly(len(values), MOST_DOTS), extremes)
        series = Series("dots", np.degrees(result.angles[shown]), values[shown])
        return Chart(title, caption, DEGREES, Axis.covering(unit, values), (series,))

    misfit = "Each projection's misfit. Noise alone gives a level band; a bump marks views that the image does not fit."
    doubt = "Each angle's standard deviation, if the image is right."
    found = {
        "residuals": against_angle("Residuals", misfit, "relative to the median", result.residuals),
        "angle_uncertainty": against_angle("Angle uncertainty", doubt, "degrees", np.degrees(result.angle_uncertainty)),
    }
    if result.shifts is not None and result.volume is None:
        caption = "Where the image's centre falls on the detector."
        found["shifts"] = against_angle("Shifts", caption, "detector pixels", result.shifts)
    if result.magnifications is not None:
        caption, changes = "How much larger each projection shows the object.", 100 * (result.magnifications - 1)
        found["magnifications"] = against_angle("Magnifications", caption, "per cent", changes)
    return found


def _pose_charts(result: Reconstruction) -> dict[str, Chart]:
    """A stack's poses, against the frames in the input's order."""
    if result.volume is None:
        return {}
    kinds = {
        "angles": ("Angles", "Each frame's angle about the axis.", "degrees"),
        "shifts": ("Shifts across the axis", "Where the volume's centre falls.", "detector pixels"),
        "heights": ("Shifts along the axis", "Where the volume's centre falls.", "detector pixels"),
        "slants": ("Slants", "By how much the axis is turned within each frame.", "degrees"),
        "nods": ("Nods", "By how much the axis leans towards the source.", "degrees"),
    }
    shown, found = evenly(len(result.angles), MOST_DOTS), {}
    for name, (title, caption, unit) in kinds.items():
        if (values := getattr(result, name)) is not None:
            values = (values + np.pi) % (2 * np.pi) - np.pi if name == "angles" else values
            values = np.degrees(values) if unit == "degrees" else values
            axes = Axis.covering("frame", shown), Axis.covering(unit, values, from_zero=False)
            found[name] = Chart(title, caption, *axes, (Series("dots", shown, values[shown]),))
    return found


def exhibit_chart(exhibit: Exhibit) -> Chart:
    x, y = exhibit.values[:, evenly(exhibit.values.shape[1], MOST_DOTS)]
    across, upwards = (Axis.covering(*each, from_zero=False) for each in zip(exhibit.labels, (x, y), strict=True))
    return Chart(exhibit.title, exhibit.caption, across, upwards, (Series("line", x, y),))


def _convergence_chart(result: Reconstruction) -> Chart:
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

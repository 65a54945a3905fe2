"""The corrections of the line integrals, in order."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from tomokit.preparation import background
from tomokit.preparation.detector import remove_stripes, repair_dead_pixels
from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.placement import Placement
from tomokit.preparation.stacks import steady_rows
from tomokit.preparation.survey import Survey, group_views, survey


def correct(
    scan: LineIntegrals, sigma: float, placement: Placement, options: PrepareOptions
) -> tuple[LineIntegrals, Survey, NDArray[np.bool_], list[str]]:
    """Each correction in turn. Returns the final outline and the air too."""
    groups = group_views(scan)
    surveyed = scan, survey(scan, groups, sigma)

    def outline() -> Survey:
        nonlocal surveyed
        if surveyed[0] is not scan:
            surveyed = scan, survey(scan, groups, sigma)
        return surveyed[1]

    scan, dead = repair_dead_pixels(scan, outline(), options)
    scan, stripes = remove_stripes(scan, outline(), options)
    scan, tilt = background.remove_tilt(scan, outline(), options)
    air = background.find_air(outline())
    coarse = background.coarse_noise(scan, air, sigma)
    scan = background.remove_level_drift(scan, air, outline(), coarse, options)
    scan, level = background.remove_background(scan, air, outline(), options)
    decisions = [dead, stripes, *tilt, level]
    known = {"slants": placement.turns, "heights": placement.heights, "scales": placement.scales}
    known["across"] = placement.across
    if moves := {name: values[scan.kept] for name, values in known.items() if values is not None}:
        scan = replace(scan, **cast(dict[str, Any], moves))
        air = background.find_air(outline())
    final = outline()
    if placement.is_earlier:
        decisions.append("Poses: the frames are aligned as in the result given with --init.")
    elif placement.is_section:
        decisions.append("Section: the frames are aligned by their texture, as that of a plate (shifts=none).")
    elif not placement.is_level and options.vertical == "auto":
        decisions.append("Vertical movement: not looked for, as the nod moves mass between the rows (vertical=on).")
    elif scan.shape[1] > 1:
        scan, movement = steady_rows(scan, options)
        decisions.append(movement)
    # Last, since an object that moves along the axis and out of the frame changes the frame's mass.
    scan = background.remove_gain_drift(scan, final, coarse, options)
    return scan, final, air, decisions

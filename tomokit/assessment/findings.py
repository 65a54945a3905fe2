"""From measurements to plain words. The limits were set with `tomokit bench trust`."""

import math
from collections.abc import Iterator

from torch import Tensor

from tomokit.assessment.measurements import Variation
from tomokit.assessment.patterns import Pattern
from tomokit.interfaces import Finding, Verdict

QUESTIONS = POSES, DIRECTIONS, MISFIT = "Poses:", "Directions:", "Misfit:"
"""How the findings begin that answer the three questions."""

FAILED_ERROR, NINE_IN_TEN = math.radians(5), 1.645
MOST_DISPLACEMENT = 1.5  # Detector pixels. With few views, the resolution is too coarse to be the only measure.
MATERIAL = 0.03  # Of the image. A fault that changes it by less is a remark.
FAINT_RINGS = 0.1  # Rings are plain to see, and pass for nothing else, so they may be stronger.

LEAST_CONTRAST = 1.08
LEAST_VARIATION = 1e-5

NOISE_SLACK = 1.1  # An estimated noise variance may be this far out.
DOUBTFUL_MISFIT, FAILED_MISFIT = 0.03, 0.25
MOST_LEFT_OUT = 0.15

CONFIRMING_SHARE = 0.8
DOUBTFUL_DISAGREEMENT, FAILED_DISAGREEMENT = 0.25, 0.7
UNCONFIRMED_DISAGREEMENT, UNCONFIRMED_WARP = 0.06, math.radians(10)
MOST_SHORTFALL, UNCONFIRMED_SHORTFALL = 3.0, 1.2
MOST_UNCERTAINTY = math.radians(25)

NOTABLE_GAP, DOUBTFUL_GAP = math.radians(20), math.radians(50)
DISPLACED = 0.1
LOST_IN_GAP = 0.045  # The share of a missing direction's energy that its neighbours cannot make up for.
STREAKS = 5e-5  # An unfilled gap puts more than this share of the image's energy in negative pixels.

SIGNIFICANT_ASYMMETRY = 4.0
LEAST_ASYMMETRY = 1e-4
SLIGHT_ASYMMETRY = 0.07
LEAST_MOMENT_SHARE, SLIGHT_MOMENT_SHARE = 1e-3, 0.04
LEAST_DETERMINANT = 1e-4

DOMINANT_SHARE = 0.3
SLACK_HARM = 8.0  # Beside a gap the angles give way to a fault, which may have opened it, and the harm is far greater.
CURVE_ERROR = 0.075  # Responses that bend alike differ in their first slope by up to this times the bend's square.

IN_PARTS = "If the projections are in time order, run an early part and a late part alone, and compare their images."
PATTERNS = {
    "stripes": (
        "stripes run through the sinogram, and make rings in the image",
        "Check the flats, or try --set stripes=on.",
    ),
    "halo": (
        "the values just outside the object lie below the background",
        "Look for phase fringes, and retrieve the phase first. Sharpening does the same.",
    ),
    "shaking": (
        "some projections are more blurred than others",
        "Look for vibration, and leave out the blurred frames.",
    ),
    "scatter": (
        "thin parts leak into the shadows of thick ones",
        "Look for scatter or glare. Collimate the beam, or move the detector further away.",
    ),
    "ghost": ("each projection holds a displaced copy of itself", "Look for a reflection in the detector's optics."),
    "time-place": ("the axis drifts with time", "Try --set shifts=each."),
    "afterglow": (
        "each projection holds some of the one before it",
        "Look for afterglow, and pause between exposures.",
    ),
    "time-gain": ("the projections' contrast changes with time", "Try --set drift=gain, or take flats more often."),
    "time-size": ("the object or the magnification grows or shrinks with time", IN_PARTS),
    "time-focus": ("the sharpness changes with time", f"Look for a drifting focus. {IN_PARTS}"),
    "time-shape": ("the object seems to change with time", IN_PARTS),
    "intensity": (
        "the readings are not in proportion to the thickness",
        "Look for scatter, saturation, or rays that hardly pass. Check the darks and the flats.",
    ),
    "column-level": ("some detector columns read too high or too low", "Check the flats, or try --set stripes=on."),
    "column-gain": ("the detector's gain varies from column to column", "Check the flats, or try --set stripes=on."),
    "column-place": (
        "some detector columns seem to lie in the wrong place",
        "Calibrate the detector's distortion with a grid, and correct the frames for it.",
    ),
    "angle": (
        "views from different angles contradict each other, which leaves streaks or uneven brightness",
        "No one cause was shown. The report has a picture of where they do.",
    ),
}

MORE_DATA = "More projections or less noise would help."


def on_variation(variation: Variation) -> Iterator[Finding]:
    if variation.contrast < LEAST_CONTRAST or variation.share < LEAST_VARIATION:
        yield Finding(
            "failed",
            "The projections differ by no more than their noise, so their angles cannot be identified. "
            "Either the object is round, or there is too little signal.",
            "The image of a round object is right all the same. Otherwise check the input with `tomokit info`.",
        )


def unexplained(misfit: float, sigma: float, variation: Variation) -> float:
    """The share of the projections' differences that a root-mean-square residual of `misfit` leaves beyond noise."""
    return (misfit**2 - NOISE_SLACK * sigma**2) / variation.variance


def on_fit(misfit: float, sigma: float, variation: Variation, left_out: float, consistent: bool) -> Iterator[Finding]:
    """`misfit` is the median projection's. The angles are `consistent` if some other image fits at them."""
    excess = unexplained(misfit, sigma, variation)
    if excess > DOUBTFUL_MISFIT and consistent:
        yield Finding(
            "doubtful",
            f"The angles fit the data, but this image leaves {min(excess, 1):.0%} of the differences between the "
            "projections unexplained, as back-projection does with a missing wedge or few views.",
            "Try --solver tv.",
        )
    elif excess > DOUBTFUL_MISFIT:
        yield Finding(
            "failed" if excess > FAILED_MISFIT else "doubtful",
            f"Beyond their noise, the image leaves {min(excess, 1):.0%} of the differences between the projections "
            "unexplained.",
            "The angles may be wrong, or the projections may not be line integrals of one rigid object. "
            "Look at the sorted sinogram, and at the decisions of `tomokit info`.",
        )
    elif misfit**2 <= NOISE_SLACK * sigma**2:
        yield Finding("reliable", "The image explains the projections down to their noise.")
    else:
        yield Finding("reliable", f"The image explains {1 - max(excess, 0.001):.1%} of the views' differences.")
    if left_out > MOST_LEFT_OUT:
        reason = f"{left_out:.0%} of the projections fit no view of the image, and were left out."
        yield Finding("doubtful", reason, "The input may show more than one object.")


def dominant_pattern(patterns: list[Pattern], least_error: float) -> Pattern | None:
    """The one that describes the fault, if any does harm. With enough data every real scan has one that does none.

    It is the most specific that holds a fair share of the greatest one's energy. The others are its shadows.
    """
    harmful = [pattern for pattern in patterns if pattern.harm > least_error]
    greatest = max((pattern.energy for pattern in harmful), default=0.0)
    return next((pattern for pattern in harmful if pattern.energy >= DOMINANT_SHARE * greatest), None)


def on_patterns(patterns: list[Pattern], fault: Pattern | None, energy: float, where: str = "") -> Finding:
    """The third question. `fault` is the dominant pattern, and `energy` the image's."""
    harm = math.sqrt(max(pattern.harm for pattern in patterns) / (energy + 1e-30))
    reason = f"{MISFIT} what the image leaves unexplained{where} may change it by "
    reason += f"{min(harm, 1):.1%}" if harm >= 5e-4 else "less than 0.1%"
    if fault is None:
        return Finding("reliable", f"{reason}, which is no more than noise and sampling do.")
    sign, advice = PATTERNS[fault.name]
    are_rings = fault.name == "stripes" and math.sqrt(fault.energy / (energy + 1e-30)) < FAINT_RINGS
    return Finding("doubtful" if harm > MATERIAL and not are_rings else "reliable", f"{reason}: {sign}.", advice)


def on_poses(uncertainty: float, error: float, rim: float, resolution: float, agreed: bool) -> Finding:
    """The first question. A typical angle has this `uncertainty`, of which `error` counts against the image.

    `rim` and `resolution` are in the detector's pixels. If independent starts have `agreed`, the error is only what
    noise bends the angles by, and the resolution is its measure.
    """
    reason = f"{POSES} a typical angle is uncertain by {math.degrees(uncertainty):.2g}°"
    reason += f", which is {uncertainty * rim:.2g} pixels at the object's rim."
    if NINE_IN_TEN * error > FAILED_ERROR and not agreed:
        advice = "Give any angles that are roughly known with --angles, and keep the frames in their order in time."
        return Finding("failed", f"{reason} The angles are probably wrong by many degrees.", advice)
    if uncertainty > MOST_UNCERTAINTY:
        return Finding(
            "doubtful", f"{reason} The image is as uncertain.", "Less noise in each projection would help most."
        )
    if NINE_IN_TEN * error * rim > min(resolution / 2, math.inf if agreed else MOST_DISPLACEMENT):
        advice = "Distrust fine detail far from the axis. Angles that are roughly known (--angles) would help."
        return Finding("doubtful", f"{reason} That blurs or bends detail which the frames do resolve.", advice)
    return Finding("reliable", reason)


def on_hardening(bend: float, share: float) -> Iterator[Finding]:
    """`bend` is k·t for the thickest path, and `share` the error that noise leaves, against the image's energy."""
    if (error := CURVE_ERROR * bend**2) ** 2 > share:
        yield Finding(
            "doubtful",
            f"The response is so far from linear that the image's values may be {min(error, 1):.0%} out, as the data "
            "fix only the middle of its curve. Saturation and rays that hardly pass look like this too.",
            "Filter the beam, or raise its energy. Edges and angles are less affected than values.",
        )


def on_halves(disagreement: float, warp: float, confirmed: bool) -> Iterator[Finding]:
    """Unless other starts have `confirmed` the angles, one half was a fresh start, and has to do that too.

    Its angles differ from the result's by `warp` in the worst range of directions.
    """
    if disagreement > (DOUBTFUL_DISAGREEMENT if confirmed else UNCONFIRMED_DISAGREEMENT) or (
        warp > UNCONFIRMED_WARP and not confirmed
    ):
        verdict: Verdict = "failed" if disagreement > FAILED_DISAGREEMENT else "doubtful"
        if confirmed:
            yield Finding(verdict, "Two halves of the data give different images: much of it is noise.", MORE_DATA)
        else:
            reason = "Independent starts disagree: none finds these angles, nor this image from half of the data."
            yield Finding(verdict, reason, f"Try --solver march --set effort=4. {MORE_DATA}")
    else:
        start = "" if confirmed else ", one of them from a fresh start,"
        yield Finding("reliable", f"Two halves of the data{start} give the same image, down to the resolution.")


def on_convergence(shortfall: float, confirmed: bool) -> Iterator[Finding]:
    if shortfall > (MOST_SHORTFALL if confirmed else UNCONFIRMED_SHORTFALL):
        yield Finding(
            "doubtful",
            "Refining the image with no edge prior changes it by more than its noise. "
            "Either it has not converged, or it rests on its prior.",
            "After another solver, go on with --solver march --init RESULT. After march, more projections would tell.",
        )


def on_angles(agreement: float, moves: Tensor | None) -> Iterator[Finding]:
    """`moves` are the radians between the angles found and any that were given."""
    if moves is not None and len(degrees := moves[moves.isfinite()].abs().rad2deg()):
        yield Finding(
            "reliable",
            f"As far as the data show, the given angles are off by {degrees.square().mean().sqrt():.2f}°, "
            f"root mean square. They were moved by up to {degrees.max():.2f}°.",
        )
    elif agreement >= CONFIRMING_SHARE:
        yield Finding("reliable", f"An independent start agrees on {agreement:.0%} of the angles.")


def on_gap(first: float, width: float, disagreement: float, negative: float, angles_known: bool) -> Finding:
    """The second question. A gap is only noted while noise does more harm than it does, or positivity has filled it."""
    if width <= NOTABLE_GAP:
        return Finding("reliable", f"{DIRECTIONS} all were seen, with no gap wider than {math.degrees(width):.2g}°.")
    harmful = width > DOUBTFUL_GAP or (negative > STREAKS and LOST_IN_GAP * width / math.pi > disagreement)
    symmetric = "" if angles_known or width < DOUBTFUL_GAP else " A symmetric object looks the same way."
    return Finding(
        "doubtful" if harmful else "reliable",
        f"{DIRECTIONS} there is a gap in the angles of {math.degrees(width):.0f}°, from {math.degrees(first):.0f}° to "
        f"{math.degrees(first + width):.0f}° and opposite. Edges along those rays are guessed.{symmetric}",
        "Add projections from the missing wedge.",
    )


def on_displaced_axis(unseen: tuple[int, int], width: int, gap: float) -> Iterator[Finding]:
    """With more `unseen` columns on one side, opposite views no longer stand in for a `gap` in the full turn."""
    if abs(unseen[0] - unseen[1]) > DISPLACED * width and gap > NOTABLE_GAP:
        reason = f"The detector sees only one side of the object, and {math.degrees(gap):.0f}° of the turn are missing."
        yield Finding("doubtful", reason, "With the axis near the detector's edge, scan a full turn.")


def on_odd_symmetry(variation: Variation, imposed: int) -> Iterator[Finding]:
    if imposed == 1 and variation.odd_contrast >= LEAST_CONTRAST and _has_odd_symmetry(variation):
        yield Finding(
            "doubtful",
            "All projections have the same centre, width and kurtosis, as those of an object with 3-fold or 5-fold "
            "symmetry have. Such an object has the very projections of an unsymmetric one, so the data cannot choose.",
            "If you know the order, give it, as in --symmetry 3.",
        )


def on_symmetry(
    asymmetries: dict[int, tuple[float, float]], variation: Variation, determinant: float, imposed: int
) -> Iterator[Finding]:
    """Only a symmetry beyond the `imposed` order is a reason for doubt."""
    if odd := list(on_odd_symmetry(variation, imposed)):
        yield from odd
    elif order := _symmetry(asymmetries, variation, imposed):
        kind = "mirror symmetry" if order == 1 else f"{order}-fold symmetry"
        marker = "A marker off the object's axes would settle it, and so would frames in time order."
        yield Finding(
            "doubtful",
            f"As far as the data show, the object has {kind}. Symmetric views look alike, so the angles and "
            "their distribution cannot be identified beyond that.",
            marker if order == 1 else f"If it has, give --symmetry {order}. Otherwise: {marker.lower()}",
        )
    elif imposed == 1 and determinant < LEAST_DETERMINANT and asymmetries[1][1] < SLIGHT_ASYMMETRY:
        yield Finding(
            "reliable",
            "The object is nearly mirror-symmetric, and fails the determinant condition on its first two moments. "
            "Only finer detail tells each view from its mirror view.",
        )


def _symmetry(asymmetries: dict[int, tuple[float, float]], variation: Variation, imposed: int) -> int | None:
    """The order of a rotation, or 1 for a mirror. The projections may show a symmetry that the image lacks."""
    if variation.odd_contrast < LEAST_CONTRAST and imposed % 2:
        return 2 * imposed
    for order, (significance, share) in sorted(asymmetries.items()):
        if share < LEAST_ASYMMETRY or (significance < SIGNIFICANT_ASYMMETRY and share < SLIGHT_ASYMMETRY):
            return order
    return None


def _has_odd_symmetry(variation: Variation) -> bool:
    """An object of odd order m has the very projections of an unsymmetric one, seen at m times the angles."""
    moment_share, margin = variation.moment_share, 2.5 * variation.moment_share_error
    return moment_share < LEAST_MOMENT_SHARE + margin and moment_share + margin < SLIGHT_MOMENT_SHARE

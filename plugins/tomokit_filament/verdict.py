"""Judging a cross-section without the truth, and saying in plain words what was found."""

import math
from collections.abc import Iterator

from tomokit import Finding
from tomokit_filament.options import FilamentOptions
from tomokit_filament.polymorphs import FEWEST_CLASSES
from tomokit_filament.result import Finished
from tomokit_filament.solution import CROWDED, Solution

# Shares of how much the views differ, which held-out classes leave unexplained beyond their noise.
DOUBTFUL_SHARE, FAILED_SHARE = 0.1, 0.4
FAINT = 1.0  # A class's noise, against how much the views differ, beyond which its pose is uncertain.
FAINT_VIEW = 0.16  # The same for the mean of all the classes that show a view, beyond which the image is noisy.
WIDEST_GAP = math.radians(20)
UNLIKELY = 0.01  # A narrower gap counts if random angles leave it less often than this.
CROSSOVER_TOLERANCE = 0.03
MOST_REJECTED = 0.1  # Of the classes that are used.
MOST_JUNK = 0.4  # Of all the classes.

MORE_CLASSES = "Select more classes, so that each view is seen in several."


def judge(solution: Finished, pixel: float) -> Iterator[Finding]:
    """`pixel` is in ångströms."""
    if len(solution.members) < FEWEST_CLASSES:
        yield Finding(
            "doubtful", f"With fewer than {FEWEST_CLASSES} classes, they cannot check one another.", MORE_CLASSES
        )
    else:
        yield _on_prediction(solution)
    yield from _on_search(solution, pixel)
    yield from _on_coverage(solution)
    if solution.rejected_neighbours > MOST_REJECTED * len(solution.members):
        yield Finding(
            "doubtful",
            f"Some classes ({solution.rejected_neighbours}) continue ones that were used, but do not fit. "
            "The image may join two polymorphs.",
            "Select more classes of each polymorph, or only those of one.",
        )
    if solution.rim_density >= CROWDED:
        yield Finding(
            "doubtful", "The density reaches the edge of the reconstructed disk.", "Classify with a wider box and mask."
        )
    if abs(solution.free_crossover / solution.crossover - 1) > CROSSOVER_TOLERANCE:
        yield Finding(
            "doubtful",
            f"The classes prefer a crossover of {solution.free_crossover * pixel:.0f} Å, or one further still from the "
            f"given {solution.crossover * pixel:.0f} Å.",
            "Leave out --crossover, or check the pixel size.",
        )


def on_selection(solutions: list[Solution], count: int, wanted: int | None) -> Iterator[Finding]:
    """How the polymorphs account for all of the `count` classes that show a filament."""
    junk = count - sum(len(solution.members) for solution in solutions)
    if junk > MOST_JUNK * count:
        yield Finding(
            "doubtful",
            f"{junk} of the {count} classes fit no cross-section that was found.",
            "Look at them in the report, and select only straight, single filaments.",
        )
    if wanted is not None and len(solutions) < wanted:
        yield Finding(
            "doubtful",
            f"{wanted} polymorphs were asked for, but the classes divide into only {len(solutions)}.",
            f"Leave out --classes, or give at least {FEWEST_CLASSES} classes of each.",
        )


def _on_prediction(solution: Solution) -> Finding:
    share = max(0.0, float(solution.unexplained.mean()))
    extent = f"to within their noise and {share:.0%} of how much the views differ."
    if share <= DOUBTFUL_SHARE:
        return Finding("reliable", f"Classes that were held out are predicted {extent}")
    return Finding(
        "doubtful" if share <= FAILED_SHARE else "failed",
        f"Classes that were held out are predicted only {extent}",
        "Compare the classes with their reprojections. Select more or better ones, or try --classes 2.",
    )


def _on_coverage(solution: Solution) -> Iterator[Finding]:
    noise = float(solution.rows.share(solution.rows.variances.median()))
    coverage = len(solution.members) * solution.twist / solution.period
    if noise > min(FAINT, FAINT_VIEW * coverage):
        yield Finding(
            "doubtful",
            "The views differ too little, against the noise, to fix the cross-section's detail.",
            "Classify more particles, select more classes, and check that the filament twists.",
        )
    # A wrong answer often heaps the strips on a part of the turn, and leaves a gap that chance would not.
    gap, count = solution.widest_gap, len(solution.members)
    chance = count * max(0, 1 - (gap + solution.twist) / solution.period) ** (count - 1)
    if gap > WIDEST_GAP or (gap > 0 and chance < UNLIKELY):
        yield Finding("doubtful", f"No class shows a range of {math.degrees(gap):.0f}° of the views.", MORE_CLASSES)


def _on_search(solution: Solution, pixel: float) -> Iterator[Finding]:
    advice = "Run again with --set effort=4, or give --crossover or --symmetry if you know them."
    if solution.agreeing_starts > 1:
        yield Finding("reliable", f"{solution.agreeing_starts} independent starts reached this cross-section.")
    else:
        yield Finding("doubtful", "No two independent starts reached this cross-section.", advice)
    if solution.is_ambiguous:
        crossover = solution.strips.crossover(float(solution.alternatives.twists[0])) * pixel
        yield Finding(
            "doubtful",
            f"Another cross-section, with a crossover of {crossover:.0f} Å, fits nearly as well. The report shows it.",
            MORE_CLASSES,
        )


def notes_on_input(shape: tuple[int, ...], options: FilamentOptions) -> Iterator[str]:
    if options.pixel_size is not None:
        yield f"Pixel size: {options.pixel_size:g} Å, as given, in place of any that the input records."
    if shape[1] != shape[2]:
        yield f"Box: only the middle {min(shape[1:])} × {min(shape[1:])} pixels of each class average are used."


def notes_on_polymorph(solution: Solution, pixel: float, options: FilamentOptions) -> Iterator[str]:
    outline, crossover = solution.strips.outline, solution.crossover * pixel
    yield (
        f"Filament: {len(solution.members)} classes, of which the middle {solution.strips.length * pixel:.0f} Å and a "
        f"width of {2 * outline.radius * pixel:.0f} Å are used."
        + (" It is dark, and its contrast is reversed." if outline.gains.median() < 0 else "")
    )
    if outline.halo.depth:
        yield f"Halo: the lowest frequencies are {outline.halo.depth:.0%} too weak, which is undone in the image."
    yield (
        f"Crossover: {crossover:.0f} Å, {'fitted' if options.crossover is None else 'as given'}. That is a twist of "
        f"{math.degrees(options.twist(crossover)):.3f}° for a rise of {options.rise:g} Å (rise=ÅNGSTRÖMS)."
    )
    words = f"C{solution.order}, imposed" if solution.order > 1 else "none"
    offer = f" The classes allow C{solution.offered} but do not establish it: try --symmetry {solution.offered}."
    yield f"Symmetry: {words} (--symmetry N).{offer if solution.offered else ''}"


def notes_on_run(left_out: dict[int, str], options: FilamentOptions) -> Iterator[str]:
    for reason in dict.fromkeys(left_out.values()):
        numbers = ", ".join(str(place + 1) for place in sorted(left_out) if left_out[place] == reason)
        yield f"Left out: class {numbers}, counted from 1. {reason}"
    yield f"Handedness: class averages cannot tell it. The map is {options.hand}-handed by choice (hand=left|right)."

"""Judging a cross-section without the truth."""

import math
from collections.abc import Iterator

from tomokit import Finding
from tomokit_filament.solving.finishing import Finished
from tomokit_filament.solving.polymorphs import FEWEST_CLASSES
from tomokit_filament.solving.single import CROWDED
from tomokit_filament.solving.solution import Solution

# Shares of how much the views differ, which held-out classes leave unexplained beyond their noise.
DOUBTFUL_SHARE, FAILED_SHARE = 0.1, 0.4
FAINT = 1.0  # A class's noise, against how much the views differ, beyond which its pose is uncertain.
FAINT_VIEW = 0.16  # The same for the mean of all the classes that show a view, beyond which the image is noisy.
CLOSE_RIVAL = 8.0  # The log-likelihood for each class by which a different answer must fall short.
WIDEST_GAP = math.radians(20)
UNLIKELY = 0.01  # A narrower gap counts if random angles leave it less often than this.
CROSSOVER_TOLERANCE = 0.03
MOST_SPURNED = 0.1  # Of the classes that are used.
MOST_JUNK = 0.4  # Of all the classes.

MORE_CLASSES = "Select more classes, so that each view is seen in several."


def judge(finished: Finished, pixel: float) -> Iterator[Finding]:
    """`pixel` is in ångströms."""
    solution = finished.solution
    if len(solution.members) < FEWEST_CLASSES:
        yield Finding(
            "doubtful", f"With fewer than {FEWEST_CLASSES} classes, they cannot check one another.", MORE_CLASSES
        )
    else:
        yield _on_prediction(solution)
    yield from _on_search(solution, pixel)
    yield from _on_coverage(solution)
    if solution.spurned > MOST_SPURNED * len(solution.members):
        yield Finding(
            "doubtful",
            f"Some classes ({solution.spurned}) continue ones that were used, but do not fit. "
            "The image may join two polymorphs.",
            "Select more classes of each polymorph, or only those of one.",
        )
    if solution.rim_density >= CROWDED:
        yield Finding(
            "doubtful", "The density reaches the edge of the reconstructed disk.", "Classify with a wider box and mask."
        )
    if abs(finished.free_crossover / finished.crossover - 1) > CROSSOVER_TOLERANCE:
        yield Finding(
            "doubtful",
            f"The classes prefer a crossover of {finished.free_crossover * pixel:.0f} Å, or one further still from the "
            f"given {finished.crossover * pixel:.0f} Å.",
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
    share = max(0.0, float(solution.unexplained(solution.held_out).mean()))
    extent = f"to within their noise and {share:.0%} of how much the views differ."
    if share <= DOUBTFUL_SHARE:
        return Finding("reliable", f"Classes that were held out are predicted {extent}")
    return Finding(
        "doubtful" if share <= FAILED_SHARE else "failed",
        f"Classes that were held out are predicted only {extent}",
        "Compare the classes with their reprojections. Select more or better ones, or try --classes 2.",
    )


def _on_coverage(solution: Solution) -> Iterator[Finding]:
    noise = float(solution.rows.variances.median()) * solution.rows.values[0].numel() / solution.rows.spread
    coverage = len(solution.members) * solution.sweep / solution.period
    if noise > min(FAINT, FAINT_VIEW * coverage):
        yield Finding(
            "doubtful",
            "The views differ too little, against the noise, to fix the cross-section's detail.",
            "Classify more particles, select more classes, and check that the filament twists.",
        )
    # A wrong answer often heaps the strips on a part of the turn, and leaves a gap that chance would not.
    gap, count = solution.widest_gap, len(solution.members)
    chance = count * max(0, 1 - (gap + solution.sweep) / solution.period) ** (count - 1)
    if gap > WIDEST_GAP or (gap > 0 and chance < UNLIKELY):
        yield Finding("doubtful", f"No class shows a range of {math.degrees(gap):.0f}° of the views.", MORE_CLASSES)


def _on_search(solution: Solution, pixel: float) -> Iterator[Finding]:
    advice = "Run again with --set effort=4, or give --crossover or --symmetry if you know them."
    if solution.witnesses > 1:
        yield Finding("reliable", f"{solution.witnesses} independent starts reached this cross-section.")
    else:
        yield Finding("doubtful", "No two independent starts reached this cross-section.", advice)
    if len(solution.rivals) and solution.deficits[0] < CLOSE_RIVAL * len(solution.members):
        crossover = math.pi * solution.strips.length * pixel / float(solution.rivals.sweeps[0])
        yield Finding(
            "doubtful",
            f"Another cross-section, with a crossover of {crossover:.0f} Å, fits nearly as well. The report shows it.",
            MORE_CLASSES,
        )

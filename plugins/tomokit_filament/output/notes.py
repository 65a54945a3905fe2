"""What was found, in plain words."""

import math
from collections.abc import Iterator

from tomokit_filament.options import FilamentOptions
from tomokit_filament.solving.finishing import Finished


def on_input(shape: tuple[int, ...], options: FilamentOptions) -> Iterator[str]:
    if options.pixel_size is not None:
        yield f"Pixel size: {options.pixel_size:g} Å, as given, in place of any that the input records."
    if shape[1] != shape[2]:
        yield f"Box: only the middle {min(shape[1:])} × {min(shape[1:])} pixels of each class average are used."


def on_polymorph(finished: Finished, pixel: float, options: FilamentOptions) -> Iterator[str]:
    solution, outline = finished.solution, finished.solution.strips.outline
    crossover = finished.crossover * pixel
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


def on_run(left_out: dict[int, str], options: FilamentOptions) -> Iterator[str]:
    for reason in dict.fromkeys(left_out.values()):
        numbers = ", ".join(str(place + 1) for place in sorted(left_out) if left_out[place] == reason)
        yield f"Left out: class {numbers}, counted from 1. {reason}"
    yield f"Handedness: class averages cannot tell it. The map is {options.hand}-handed by choice (hand=left|right)."

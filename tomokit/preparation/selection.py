"""Which rows to use, and whether the work can be done at all."""

import math
import re

from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.preparation.framing import WIDEST_UNBINNED
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.screening import FEWEST_PROJECTIONS
from tomokit.reading import check_memory

FEWEST_COLUMNS = 8

BYTES_PER_PIXEL = 500
"""What the corrections need at their peak, for each pixel of a frame."""


def select_rows(scan: Scan, options: PrepareOptions, margin: int) -> tuple[range, range]:
    """The chosen rows, and those with a `margin`, once the header alone has shown that the work can be done."""
    count, height, width = scan.frames.shape
    if count < FEWEST_PROJECTIONS or width < FEWEST_COLUMNS:
        raise InputError(
            f"The input has {count} projections of width {width}, which is too few: the least is {FEWEST_PROJECTIONS} "
            f"of width {FEWEST_COLUMNS}. If its axes are in another order, give that with --set axes=ORDER."
        )
    if options.axis is not None and abs(options.axis) > width / 2:
        raise InputError(f"axis={options.axis:g} is off the detector. Count from its centre: at most ±{width / 2:g}.")
    if scan.sigma is not None and not 0 <= scan.sigma < math.inf and options.sigma is None:
        raise InputError(f"The input records a noise level of {scan.sigma}. Give the right one with --sigma.")
    rows = _rows(options.rows, height)
    held = range(max(0, rows.start - margin), min(height, rows.stop + margin))
    size, working = options.size or width, min(width, options.working_size or WIDEST_UNBINNED)
    # The layers and the solver's copy; the corrections; and one slice's sinogram and images at full width.
    needed = 8 * count * working * min(len(rows), options.layers) + BYTES_PER_PIXEL * len(held) * width
    needed += 12 * count * width * (width > working) + 100 * size**2
    task = f"Reconstructing {count:,} projections of {len(rows):,} × {width:,} pixels at size {size:,}"
    check_memory(needed, task, "Use fewer projections, --rows A:B or a smaller --size.")
    return rows, held


def _rows(text: str, height: int) -> range:
    match = re.fullmatch(r"\s*(-?\d+)?\s*(:)?\s*(?(2)(-?\d+)?)\s*", text)
    if match and (match[1] or match[2]):
        first, end = (None if bound is None else int(bound) for bound in (match[1], match[3]))
        rows = range(height)[first:end] if match[2] else range(height)[first:][:1]
        if rows and max(abs(first or 0), abs(end or 0)) <= height:
            return rows
    raise InputError(
        f"--rows {text} is not a range within the input's {height} rows. "
        f"Write A:B for the rows from A up to but not including B, as in 0:{height}."
    )

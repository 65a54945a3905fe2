"""What is known of the frames' poses before any is looked at: from the options, the file or an earlier result."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.preparation.alignment import reach
from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.slant import LEAST_SLANT

Values = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Placement:
    """Arrays have one value for each of the input's frames, and count as a `Result`'s do. None is not known."""

    slants: Values | None = None
    heights: Values | None = None
    scales: Values | None = None
    nods: Values | None = None

    across: Values | None = None
    """How far each frame is moved from the place of the `axis`, in pixels."""

    axis: float | None = None
    level: float = 0.0
    """Pixels from the upright frame's centre: across to the axis, and down to the row that is level with the source."""

    source: str = "as the frames show"
    """Where the slants come from."""

    is_start: bool = True
    """Whether the frames may overrule the slants."""

    is_directed: bool = False
    """Whether it is known which end of the axis is its top. Half a turn more gives the mirror image."""

    is_earlier: bool = False
    """Whether these are the poses of an earlier result, and so are not sought again."""

    tilts: Values | None = None
    """Given or recorded angles, by which a section can be aligned."""

    is_section: bool = False
    """Whether the shifts and the slant are those that align a section's texture."""

    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, scan: Scan, options: PrepareOptions, earlier: Self | None = None) -> "Placement":
        """An option overrules an earlier result, and that overrules the file."""
        count, rows, _ = scan.frames.shape
        if options.slant != "auto" and rows == 1 and options.slant:
            raise InputError("slant is for a stack, and the input has only one row. Leave it out, or check --set axes.")
        self = earlier if earlier is not None and rows > 1 else cls()
        if options.slant != "auto":
            slants = np.full(count, wrapped(math.radians(options.slant)))
            self = replace(self, slants=slants, source="as given", is_start=False, is_directed=True)
        elif scan.axis_slant is not None and rows == 1:
            self = replace(self, notes=("Recorded slant: not used, as one row cannot be turned.",))
        elif scan.axis_slant is not None and not self.is_earlier:
            self = replace(self, slants=np.full(count, scan.axis_slant), source="as the file records", is_directed=True)
        if scan.axis_nod and not self.is_earlier:
            self = replace(self, nods=np.full(count, scan.axis_nod))
        if options.vertical == "off":
            self = replace(self, heights=None)
        return self if scan.shifts is None else self._with_shifts(scan.shifts, rows, options)

    @property
    def slant(self) -> float | None:
        """The mean of `slants`, in (−π, π]."""
        if self.slants is None:
            return None
        return wrapped(self.slants[0] + float(np.angle(np.exp(1j * (self.slants - self.slants[0]))).mean()))

    @property
    def quarters(self) -> int:
        """The quarter turns that bring the axis nearest to upright."""
        return round((self.slant or 0) / (math.pi / 2))

    @property
    def turns(self) -> Values | None:
        """The slants that are left after those."""
        if self.slants is None:
            return None
        turns = np.angle(np.exp(1j * (self.slants - self.quarters * math.pi / 2)))
        return turns if np.abs(turns).max() > 1e-9 else None

    @property
    def is_level(self) -> bool:
        """Whether the axis lies in the frames' plane. Only then do all frames have the same profile along it."""
        return self.nods is None or bool(np.abs(self.nods).max() < LEAST_SLANT)

    def overruled(self, slant: float, count: int) -> Self:
        """With the slant that the frames show. One that is far from the recorded one says nothing of the axis's top."""
        recorded, source = self.slant, "as the frames show"
        if recorded is not None:
            source += f", where the file records {math.degrees(recorded):+z.1f}°"
        near = recorded is not None and abs(wrapped(slant - recorded)) < math.pi / 4
        return replace(self, slants=np.full(count, wrapped(slant)), source=source, is_start=False, is_directed=near)

    def margin(self, rows: int, width: int) -> int:
        """How many rows away an upright frame's value may come from."""
        if self.turns is None and self.heights is None and self.scales is None:
            return 0
        turns, heights = (np.zeros(1) if each is None else each for each in (self.turns, self.heights))
        return reach(turns, heights, self.scales, rows, width)

    def _with_shifts(self, shifts: Values, rows: int, options: PrepareOptions) -> "Placement":
        """The recorded shifts' medians say where the axis and the source are. The rest is the frames' movement."""
        recorded = [np.isfinite(column).any() for column in shifts.T]
        middles = [np.nanmedian(column) if has else 0.0 for column, has in zip(shifts.T, recorded, strict=True)]
        places = np.where(np.isfinite(shifts), shifts, middles) @ [1, 1j] * np.exp(1j * (self.slant or 0))
        has_across, has_down = recorded[:: -1 if self.quarters % 2 else 1]
        notes = []
        if has_across and (options.shifts == "none" or options.axis is not None):
            notes.append("Recorded axis position: not used, as the options give it.")
        elif has_across:
            axis = float(np.median(places.real))
            self = replace(self, axis=axis)
            notes.append(f"Recorded axis position: {axis:+z.1f} pixels. It stands unless the frames show a better one.")
        if has_across and np.ptp(places.real) > 1e-6:
            if options.shifts in ("none", "axis") or self.is_earlier:
                cause = "--init has its own" if self.is_earlier else f"shifts={options.shifts}"
                notes.append(f"Recorded shifts across the axis: not used, as {cause}.")
            else:
                self = replace(self, across=places.real - np.median(places.real))
                notes.append(f"Recorded shifts across the axis: undone, over {np.ptp(places.real):.1f} pixels.")
        if has_down and (options.vertical == "off" or rows == 1):
            cause = "there is only one row" if rows == 1 else "vertical=off"
            notes.append(f"Recorded central row and shifts along the axis: not used, as {cause}.")
        elif has_down:
            level = float(np.median(places.imag))
            self = replace(self, level=level)
            notes.append(f"Recorded central row: a cone's source is {level:+z.1f} rows from the middle (vertical=off).")
            if np.ptp(places.imag) > 1e-6 and not self.is_earlier:
                self = replace(self, heights=places.imag - level)
                notes.append(f"Recorded shifts along the axis: undone, over {np.ptp(places.imag):.1f} rows.")
        return replace(self, notes=(*self.notes, *notes))


def wrapped(angle: float) -> float:
    """In (−π, π]."""
    return angle if -math.pi < angle <= math.pi else math.pi - (math.pi - angle) % math.tau

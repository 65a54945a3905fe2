"""The one unit in which a result's lengths are shown."""

import math
from dataclasses import dataclass
from typing import Self

from tomokit.reconstruction import Reconstruction

ANGSTROM = 1e-10

UNITS = (("mm", 1e-3, 1e-4), ("µm", 1e-6, 1e-7), ("nm", 1e-9, 1e-9))
"""Each unit, its metres, and the smallest pixel that it is used for. Smaller ones are in ångströms."""

LONGEST_BAR = 0.3
"""As a share of the picture's width."""


@dataclass(frozen=True)
class Scale:
    """The length of the image's pixels and the distance between slices, both in `unit`."""

    unit: str
    pixel: float
    spacing: float

    @classmethod
    def of(cls, result: Reconstruction) -> Self:
        """A physical unit if the pixel size is known, and the image's own pixels otherwise."""
        if result.pixel_unit != "m":
            unit, size = "pixels", result.pixel_size
        else:
            fitting = [(unit, size) for unit, size, least in UNITS if result.pixel_size >= least]
            unit, size = fitting[0] if fitting and result.crossover is None else ("Å", ANGSTROM)
        return cls(unit, result.pixel_size / size, (result.slice_spacing or result.pixel_size) / size)

    @property
    def is_physical(self) -> bool:
        return self.unit != "pixels"

    @property
    def frequency_unit(self) -> str:
        return f"cycles per {self.unit.removesuffix('s')}"

    def length(self, pixels: float) -> str:
        """So many of the image's pixels, in words."""
        return self._words(pixels * self.pixel)

    def bar(self, pixels: float) -> tuple[float, str]:
        """A round length for a picture so many pixels wide: its share of that width, and its label."""
        longest = LONGEST_BAR * pixels * self.pixel
        decade = 10 ** math.floor(math.log10(longest))
        length = next((decade * step for step in (5, 2) if decade * step <= longest), decade)
        return length / (pixels * self.pixel), self._words(length)

    def _words(self, length: float) -> str:
        number = f"{float(f'{length:.3g}'):g}"
        return f"{number} {self.unit.removesuffix('s') if number == '1' else self.unit}"

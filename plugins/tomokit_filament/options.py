"""What a user can say about a filament."""

import math
from typing import Literal

from pydantic import Field

from tomokit import Options

ANGSTROM = 1e-10


class FilamentOptions(Options):
    crossover: float | None = Field(None, gt=0)
    """The ångströms along the filament in which it turns by 180°. By default it is found."""

    pixel_size: float | None = Field(None, gt=0)
    """The class averages' ångströms per pixel. By default, what the input records."""

    rise: float = Field(4.75, gt=0)
    """The ångströms from one layer of the filament to the next. The twist is stated for this rise."""

    hand: Literal["left", "right"] = "left"
    """The handedness that the 3D map is given. Projections cannot tell it. Most amyloids are left-handed."""

    effort: float = Field(1.0, gt=0, le=100)
    """Scales the number of starts. Raise it when the verdict says that the starts disagree."""

    def twist(self, crossover: float) -> float:
        """Radians for each rise, for a `crossover` in ångströms. RELION counts a right-handed twist as positive."""
        return (1 if self.hand == "right" else -1) * math.pi * self.rise / crossover

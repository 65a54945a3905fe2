"""A motion: one coordinate of the geometry that differs from frame to frame, with a prior on how much."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tomokit import Geometry, Problem
from tomokit_likelihood.engine.fit import Gaussian

USUAL = 1.0  # Pixels at the rim: the spread that a motion is given when it is first tried.
CLIPPED = 25  # A frame counts towards a spread as at most so many typical ones, since it may be lost.
HIDDEN = 0.25  # A variance below this share of a frame's own noise changes nothing, and a misjudged noise mimics it.
LOGARITHMS = ("scales", "gains")


@dataclass(frozen=True)
class Motion:
    """Its parameters are one number for each frame, which is zero at rest. They are independent and Gaussian.

    The spread of that prior is estimated from all the frames together.
    """

    coordinate: str
    """As `Geometry.about_axis` names it. Scales and gains are fitted as logarithms."""

    in_pixels: bool = False
    """If not, a unit of it moves the rim by the radius."""

    negligible: float = 0.05
    """Pixels at the rim. A smaller spread is not worth fitting."""

    needs_rows: bool = False
    """Whether only whole frames show it."""

    def is_allowed(self, problem: Problem) -> bool:
        """A row that is cut short cannot be moved in the data, since what it lacks would come into view."""
        cut = any(problem.instrument.sampling.unseen) and self.coordinate != "gains"
        return not (
            self.coordinate in problem.fixed or cut or (self.coordinate == "across" and problem.shifts == "none")
        )

    def unit(self, problem: Problem) -> float:
        """How much of it moves the rim by one pixel."""
        return 1.0 if self.in_pixels else 2 / problem.layers.shape[-1]

    def matters(self, problem: Problem, spread: float) -> bool:
        return spread > self.negligible * self.unit(problem)

    def spread(self, posterior: Gaussian, assumed: float) -> tuple[float, float]:
        """The spread that the frames show beyond their noise, and its square in standard errors.

        It is one step of Fisher scoring, from the frames' `posterior` under a prior of the `assumed` spread.
        """
        means, variances = posterior.centre, posterior.deviation.square()
        known = (1 - variances / assumed**2).clamp_min(1e-3)
        squares, noise = ((means - means.mean()) / known).square(), variances / known
        squares = squares.minimum(CLIPPED * (noise + squares.median() / 0.455))
        variance = float(((squares - noise) * known.square()).sum() / known.square().sum())
        error = float((2 * (known.square() * noise).square().sum()).sqrt() / known.square().sum())
        return (variance > HIDDEN * float(noise.median())) * abs(variance) ** 0.5, variance / (error + 1e-30)


def geometry_of(coordinates: dict[str, Tensor], source_distance: float) -> Geometry:
    """From the angles and the parameters of any motions."""
    values: dict[str, Any] = {name: each.exp() if name in LOGARITHMS else each for name, each in coordinates.items()}
    angles, _ = values.pop("angles"), values.pop("gains", None)
    return Geometry.about_axis(angles, **values, source_distance=source_distance)

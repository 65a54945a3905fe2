"""What a solver returns."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from tomokit.interfaces.instrument import Instrument

Verdict = Literal["reliable", "doubtful", "failed"]


@dataclass(frozen=True)
class Finding:
    """One thing learned about a result, in plain words. The worst finding decides the verdict."""

    verdict: Verdict
    reason: str
    advice: str = ""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An answer to a Problem, in its units and on its device. An initial guess needs only an image or angles."""

    image: Tensor | None = None
    """(size, size). A solver that finds only angles leaves it out, and the finishing solver makes it."""

    angles: Tensor | None = None
    """(L,) radians, in the orientation of `image`; NaN for a projection that was left out. Every solver gives them."""

    pmf: Tensor | None = None
    """(J,): the probabilities of J equal bins, with bin j centred on 2πj/J. If left out, it is fitted to `angles`."""

    shifts: Tensor | None = None
    """(L,) pixels: how far each projection lies towards higher detector positions than the image's own."""

    nods: Tensor | None = None
    """(L,) radians, for a stack: how far the axis leans along the beam in each frame, as in `Poses`."""

    heights: Tensor | None = None
    slants: Tensor | None = None
    """(L,) each, for a stack: `down` and `slants` as `Poses` defines them, within the frames of `Problem.stack`."""

    scales: Tensor | None = None
    """(L,): each frame's magnification, as in `Geometry`."""

    gains: Tensor | None = None
    """(L,): the factor by which each frame's values exceed the image's own."""

    flattened: Tensor | None = None
    """(L, C, size): for such poses or a cone, the layers as parallel rays about an upright axis would give them."""

    rivals: Tensor | None = None
    """(S, L): the angles that other, independent starts arrived at, best start first; NaN where not known."""

    instrument: Instrument | None = None
    """The instrument that the solver found. The other fields then refer to `problem.through(instrument)`."""

    symmetry: int = 1
    """The order of the rotational symmetry that `image` was given."""

    others: tuple["Estimate", ...] = ()
    """Any further objects, the commoner first. They share the instrument, and a projection has an angle in only one."""

    findings: tuple[Finding, ...] = ()
    """What only the solver can know, such as a disconnected graph or a stop before convergence."""

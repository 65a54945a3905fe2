"""What a solver is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from tomokit.interfaces.angle_model import AngleModel
from tomokit.interfaces.estimate import Estimate
from tomokit.interfaces.instrument import Instrument
from tomokit.interfaces.prior import Prior
from tomokit.interfaces.projector import Operator, Projector
from tomokit.interfaces.ray_transform import are_alike, is_mirrored, ray_transform
from tomokit.interfaces.representation import Representation
from tomokit.interfaces.stack import Stack
from tomokit.interfaces.volume_projector import GriddingProjector, VolumeProjector
from tomokit.numerics import unmagnified

if TYPE_CHECKING:
    from tomokit.registry import Registry


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Prepared projections and the parts to explain them with. All tensors are float32, on `device`.

    The data are scaled to a root mean square of size/4, so a typical image peaks near 1 whatever the
    input's units.
    """

    layers: Tensor
    """(L, C, size): C sinograms that share their L angles. A single slice has one; a stack's rows are
    reduced to a few, of which the first varies most with the angle. The instrument's response has been undone."""

    sigma: float
    """The root mean square of the noise in `layers`. Zero or tiny for clean data."""

    projector: Projector
    angle_model: AngleModel

    volume_projector: VolumeProjector = field(default_factory=GriddingProjector)
    """For whole frames, whose rays may cross from one slice into another."""

    registry: "Registry"
    """Where a solver finds other parts by name."""

    generator: torch.Generator
    """The only source of randomness."""

    angles: Tensor | None = None
    """(L,) radians. Given only to solvers that set `needs_angles`."""

    ordered: bool = False
    """Whether the projections are in time order, from a smooth rotation."""

    shifts: Literal["auto", "none", "each"] = "auto"
    """Whether the projections may still be off centre: find out, no, or each by its own amount."""

    fixed: frozenset[str] = frozenset()
    """What the user has ruled out of "down", "slants", "nods", "scales" and "gains". They are alike in all frames."""

    instrument: Instrument = field(default_factory=Instrument)
    """The beam, the detector's response and the noise model with which the layers were measured."""

    raw: "Problem | None" = None
    """The projections as they were measured, at the same width, if `layers` rest on a guess of preparation's.

    That may be their centroids, their masses, or an axis near the detector's edge. A solver that `calibrates` is given
    both, so that it can test the guess."""

    stack: Stack | None = None
    """A stack's whole frames, if it has rows enough and the solver `calibrates`."""

    rough_angles: Tensor | None = None
    """(L,) radians: what the user knows of the angles, for a solver that finds them; NaN where nothing is known."""

    angle_spread: float | None = None
    """The standard deviation of their errors, if that was given."""

    symmetry: int | None = None
    classes: int | None = None
    """The object's order of rotational symmetry, and the number of objects. None asks the solver to find out."""

    prior: Prior | None = None
    """What the user believes of the image, for a solver that sets `honours_prior`. None leaves that to the solver."""

    def project(self, angles: Tensor, band_limit: float | None = None) -> Operator:
        """As `projector.at`, but along the instrument's rays."""
        return ray_transform(self.projector, self.instrument, angles, band_limit)

    @cached_property
    def mirrored(self) -> bool:
        """Whether the projection at θ + π mirrors the one at θ, so that half a turn serves for the whole."""
        return self.instrument.is_mirrored(self.layers.shape[-1]) and is_mirrored(self.projector)

    def projector_for(self, representation: type[Representation], size: int) -> Projector | None:
        """A projector for another representation or size, or None if the usual one is unlike this problem's."""
        own = self.representation
        if type(own) is representation and own.size == size:
            return self.projector
        usual = self.registry.projector_for(type(own))
        if type(self.projector) is not usual and not are_alike(self.projector, usual(own)):
            return None
        if not is_mirrored(self.projector):
            return None
        return self.registry.projector_for(representation)(representation(size, self.device))

    def through(self, instrument: Instrument | None) -> "Problem":
        """The same projections, taken as measured by `instrument`: a changed copy of this one's, or of `raw`'s."""
        if instrument is None or instrument is self.instrument:
            return self
        base = self.raw if self.raw is not None and instrument.sampling.raw else self
        layers, sampling = base.layers, instrument.sampling
        if instrument.hardening != base.instrument.hardening:
            layers = instrument.linearise(base.instrument.respond(layers))
        sigma = base.sigma if instrument.sigma is None else instrument.sigma * sampling.scale / sampling.averaging
        return replace(
            self, layers=layers, sigma=sigma, instrument=instrument, raw=base.raw, shifts=base.shifts, stack=base.stack
        )

    def explained_by(self, estimate: Estimate) -> "Problem":
        """The layers that the estimate's image, angles and shifts account for, and through which instrument."""
        problem = replace(self.through(estimate.instrument), symmetry=estimate.symmetry, classes=1)
        if estimate.flattened is not None:
            instrument = replace(problem.instrument, beam=None)
            return replace(problem, layers=estimate.flattened, instrument=instrument, raw=None)
        layers, instrument = problem.layers, problem.instrument
        if estimate.scales is not None:
            shifts = 0.0 if estimate.shifts is None else estimate.shifts.nan_to_num()
            layers = unmagnified(layers, estimate.scales, shifts + instrument.axis / instrument.sampling.step)
        return replace(problem, layers=layers if estimate.gains is None else layers / estimate.gains[:, None, None])

    @property
    def projections(self) -> Tensor:
        """(L, size): the first layer, which is the one that `Estimate.image` shows."""
        return self.layers[:, 0]

    @property
    def representation(self) -> Representation:
        """The map between coefficients and images of the layers' width."""
        return self.projector.representation

    @property
    def device(self) -> torch.device:
        """Where the tensors are, and where a solver should make its own."""
        return self.layers.device

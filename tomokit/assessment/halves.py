"""Two images from two halves of the data."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit.assessment.harmonics import Harmonics
from tomokit.assessment.views import Views
from tomokit.interfaces import AngleModel, Estimate, Instrument, Problem, Representation, Solver
from tomokit.interfaces.symmetry import with_equivalent_views
from tomokit.numerics import rebin_pmf, shift

MOST_ROWS = 50_000
FRC_THRESHOLD = 1 / 7  # Then the whole data's image correlates at 0.5 with the truth.
TAPER = 0.05
CORNERS = 0.1  # Of the frequencies, beyond the highest ring, weighted by how much weaker they usually are.

# A Gaussian prior alone, since an edge prior or the user's would draw the same edges in both halves' noise.
REFINING = {"effort": 0.5, "edges": False}


@dataclass(frozen=True)
class Halves:
    """The estimate's image and those of the halves, all in the estimate's frame."""

    whole: Harmonics
    first: Harmonics
    second: Harmonics

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, blind: bool) -> Self:
        """Each half refines the estimate on its own. If `blind`, the second one starts from nothing instead."""
        assert estimate.image is not None and estimate.angles is not None
        problem = _in_plain_parts(problem)
        placed = estimate.angles.isfinite().nonzero()[:, 0]
        placed = placed[torch.randperm(len(placed), generator=problem.generator, device=problem.device)[:MOST_ROWS]]
        images = _image(problem, estimate, placed[::2], False), _image(problem, estimate, placed[1::2], blind)
        whole, first, second = (Harmonics.of(parallel_views(problem, image)) for image in (estimate.image, *images))
        return cls(whole, first.aligned_to(whole), second.aligned_to(whole))

    @property
    def frc(self) -> Tensor:
        """(rings,): the Fourier ring correlation, without the round part, on which even wrong angles agree."""
        first, second = (half.within(half.orders != 0) for half in (self.first, self.second))
        correlations = first.overlap(second) / (first.rings * second.rings + 1e-60).sqrt()
        return torch.cat([correlations.new_ones(1), correlations[1:]])

    @property
    def resolved_rings(self) -> int:
        """The last ring before the correlation first falls below its threshold."""
        return int((self.frc > FRC_THRESHOLD).cumprod(0).sum()) - 1

    @property
    def mean(self) -> Harmonics:
        return self.first.mean_with(self.second)

    @property
    def noise(self) -> Harmonics:
        """As large as the error that noise leaves in `mean`."""
        return self.first - self.mean

    @property
    def disagreement(self) -> float:
        """The halves' difference, against what tells one view from another."""
        angular = self.whole.orders != 0
        return float(self.noise.within(angular).rings.sum() / (self.mean.within(angular).rings.sum() + 1e-30))

    def shortfall(self, pmf: Tensor) -> float:
        """The estimate's squared distance from what both halves agree on, against the least error to be hoped for.

        Directions that `pmf` makes rare count for less, since there priors differ and the data cannot choose.
        """
        half = len(self.whole.orders) // 2
        coverage = (rebin_pmf(pmf, half, fold=True) * half).clamp_max(1).repeat(2)
        distance = ((self.whole - self.mean).seen_from(coverage).rings * self.frc.clamp_min(0).square()).sum()
        shared = self.first.overlap(self.second).clamp_min(0)
        outer = shared[-max(1, len(shared) // 5) :].mean() * len(shared)
        return float(distance / (self.noise.seen_from(coverage).rings.sum() + CORNERS * outer + 1e-30))


def parallel_views(problem: Problem, image: Tensor) -> Views:
    """The image's own Radon transform, whatever measured it, within the disk that the detector ever covers."""
    size, disk = len(image), problem.registry.get(Representation, "disk")
    projector = problem.projector_for(disk, size) or problem.registry.projector_for(disk)(disk(size, problem.device))
    if unseen := min(problem.instrument.sampling.unseen):
        axis = torch.arange(size, device=image.device) - (size - 1) / 2
        image = image * ((size / 2 - unseen - torch.hypot(axis[:, None], axis)) / (TAPER * size)).clamp(0, 1)
    return Views.of(replace(problem, projector=projector, instrument=Instrument()), image)


def _in_plain_parts(problem: Problem) -> Problem:
    """The same parts for every solver, where they give the same projections, so that verdicts can be compared.

    The generator is left as it was."""
    registry, device = problem.registry, problem.device
    projector = problem.projector_for(registry.get(Representation, "disk"), problem.representation.size)
    return replace(
        problem,
        projector=projector or problem.projector,
        instrument=replace(problem.instrument, unknown=frozenset()),
        raw=None,
        stack=None,
        rough_angles=None,
        prior=None,
        angle_model=registry.get(AngleModel, "learned")(device=device),
        generator=torch.Generator(device).manual_seed(problem.generator.initial_seed() ^ 1),
        ordered=False,
        shifts="none",
    )


def _image(problem: Problem, estimate: Estimate, rows: Tensor, blind: bool) -> Tensor:
    assert estimate.angles is not None
    layers, angles = problem.layers[rows], estimate.angles[rows]
    if estimate.shifts is not None:
        layers = shift(layers, -estimate.shifts[rows, None].nan_to_num())
    if problem.angles is not None:
        # The window leaves the FRC as it is, and keeps the finest noise from swamping the halves' difference.
        windowed = problem.registry.get(Solver, "fbp")(filter="hann")
        half = windowed.solve(with_equivalent_views(replace(problem, layers=layers[:, :1], angles=angles)))
    else:
        # From the angles and not the image, which has seen the other half's noise.
        start = None if blind else Estimate(angles=angles)
        half = problem.registry.get(Solver, "march")(**REFINING).solve(replace(problem, layers=layers), start)
    assert half.image is not None
    return half.image

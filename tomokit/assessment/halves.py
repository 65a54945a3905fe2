"""Two images from two halves of the data."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tomokit.assessment.harmonics import Harmonics
from tomokit.assessment.spectra import Spectra
from tomokit.assessment.views import Views
from tomokit.interfaces import AngleModel, Estimate, Instrument, Problem, Representation, Solver
from tomokit.interfaces.symmetry import with_equivalent_views
from tomokit.numerics import align_angles, rebin_pmf, shift, wrap

MOST_ROWS = 50_000
SECTORS, TAPER = 12, 0.05

# A Gaussian prior alone, since an edge prior or the user's would draw the same edges in both halves' noise.
REFINING = {"effort": 0.5, "edges": False}
INVISIBLE = 1e-6  # Of the image's energy. On exact data the halves agree to their rounding, which is no yardstick.


@dataclass(frozen=True)
class Halves:
    """The estimate's image and those of the halves, all in the estimate's frame."""

    whole: Harmonics
    first: Harmonics
    second: Harmonics

    warps: Tensor
    """(2, SECTORS) radians: by how much each half's angles differ from the estimate's in each range of directions."""

    width: int

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, blind: bool) -> Self:
        """Each half refines the estimate on its own. If `blind`, the second one starts from nothing instead."""
        assert estimate.image is not None and estimate.angles is not None
        problem = in_plain_parts(problem)
        placed = estimate.angles.isfinite().nonzero()[:, 0]
        placed = placed[torch.randperm(len(placed), generator=problem.generator, device=problem.device)[:MOST_ROWS]]
        halves = _solved(problem, estimate, placed[::2], False), _solved(problem, estimate, placed[1::2], blind)
        images, warps = zip(*halves, strict=True)
        whole, first, second = (Harmonics.of(parallel_views(problem, image)) for image in (estimate.image, *images))
        return cls(whole, first.aligned_to(whole), second.aligned_to(whole), torch.stack(warps), len(estimate.image))

    @property
    def spectra(self) -> Spectra:
        """The Fourier ring correlation is without the round part, on which even wrong angles agree."""
        first, second = (half.within(half.orders != 0) for half in (self.first, self.second))
        frc = first.overlap(second) / (first.rings * second.rings + 1e-60).sqrt()
        frequencies, signal = torch.arange(len(frc), device=frc.device) / self.width, self.first.overlap(self.second)
        return Spectra(frequencies, signal.clamp_min(0), self.noise.rings, torch.cat([frc.new_ones(1), frc[1:]]))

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
        spectra = self.spectra
        distance = ((self.whole - self.mean).seen_from(coverage).rings * spectra.frc.clamp_min(0).square()).sum()
        invisible = INVISIBLE * self.whole.rings.sum()
        return float(distance / (self.noise.seen_from(coverage).rings.sum() + spectra.unseen + invisible + 1e-30))


def parallel_views(problem: Problem, image: Tensor) -> Views:
    """The image's own Radon transform, whatever measured it, within the disk that the detector ever covers."""
    size, disk = len(image), problem.registry.get(Representation, "disk")
    projector = problem.projector_for(disk, size) or problem.registry.projector_for(disk)(disk(size, problem.device))
    if unseen := min(problem.instrument.sampling.unseen):
        axis = torch.arange(size, device=image.device) - (size - 1) / 2
        image = image * ((size / 2 - unseen - torch.hypot(axis[:, None], axis)) / (TAPER * size)).clamp(0, 1)
    return Views.of(replace(problem, projector=projector, instrument=Instrument()), image)


def in_plain_parts(problem: Problem) -> Problem:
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
        prior=None,
        angle_model=registry.get(AngleModel, "learned")(device=device),
        generator=torch.Generator(device).manual_seed(problem.generator.initial_seed() ^ 1),
        ordered=False,
        shifts="none",
        fixed=frozenset({"scales", "gains"}),
    )


def _solved(problem: Problem, estimate: Estimate, rows: Tensor, blind: bool) -> tuple[Tensor, Tensor]:
    """The image that these rows give, and the warp of their angles."""
    assert estimate.angles is not None
    layers, angles = problem.layers[rows], estimate.angles[rows]
    if estimate.shifts is not None:
        layers = shift(layers, -estimate.shifts[rows, None].nan_to_num())
    if problem.angles is not None:
        # The window leaves the FRC as it is, and keeps the finest noise from swamping the halves' difference.
        half = back_projected(replace(problem, layers=layers[:, :1], angles=angles), "hann")
    else:
        # From the angles and not the image, which has seen the other half's noise.
        start = None if blind else Estimate(angles=angles)
        rough = None if blind or problem.rough_angles is None else problem.rough_angles[rows]
        half = problem.registry.get(Solver, "march")(**REFINING).solve(
            replace(problem, layers=layers, rough_angles=rough), start
        )
    assert half.image is not None and half.angles is not None
    return half.image, _warp(half.angles[: len(angles)], angles, math.lcm(2, estimate.symmetry))


def back_projected(problem: Problem, window: str) -> Estimate:
    return problem.registry.get(Solver, "fbp")(filter=window).solve(with_equivalent_views(problem))


def _warp(found: Tensor, angles: Tensor, folds: int) -> Tensor:
    """(SECTORS,): the median difference among each share of the `angles`, which count modulo 2π/`folds`."""
    sign, offset = align_angles(folds * found, folds * angles)
    gaps = wrap(folds * (sign * found - angles) + offset)[(folds * angles % (2 * math.pi)).argsort()] / folds
    return torch.stack([part.nanmedian() for part in gaps.tensor_split(SECTORS)]).nan_to_num()

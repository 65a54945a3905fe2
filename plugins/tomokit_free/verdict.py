"""Whether to believe a map, judged without the truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from tomokit import Finding
from tomokit_free.alignment import lattice, squared
from tomokit_free.motions import Motion
from tomokit_free.refinement import Halves, Solution
from tomokit_free.rotations import from_vectors, spiral
from tomokit_free.search import AGREEING, NEAR, PANEL, Start
from tomokit_free.slices import Band
from tomokit_free.spectra import Rows

BEYOND = 1.2  # The halves must agree this far beyond the band that they shared.
NOISE_SLACK = 1.3  # The noise is known to about this factor, as it is measured beside the object.
UNEXPLAINED = 0.02, 0.2
UNCERTAIN = math.radians(5), math.radians(15)
JUNK = 0.5, 0.9
NARROW_CONE, CONE = math.radians(5), (math.radians(45), math.radians(65))
FEW, SOME = 0.01, 0.1  # Shares of the frames. The second allows for those that are misplaced in noise.
ONE_VIEW, TURNS = (0.4, 0.7), 180
SAME = 0.15  # Two views are the same if they differ by less than this share of what sets them apart from a ball.
DIRECTIONS, MOST_BEAMS = 4000, 2000


@dataclass(frozen=True)
class Evidence:
    halves: Halves
    whole: Solution
    motion: Motion

    start: Start

    agreement: float
    """The share of the frames on which a second start confirmed that one."""

    @property
    def shared(self) -> Band:
        """In which the halves began from one map."""
        return self.start.reference.band

    @cached_property
    def genuine(self) -> Tensor:
        return self.whole.weights > 0.5

    @property
    def kept(self) -> Tensor:
        """The genuine frames, or all if there is none."""
        return self.genuine if self.genuine.any() else ~self.genuine

    @cached_property
    def unexplained(self) -> float:
        """The share of the frames' variation that is neither the map's nor noise, in the shells of the search."""
        survey, shown = self.halves.survey, slice(3, self.shared.limit + 1)
        excess = (self.whole.noise - NOISE_SLACK * survey.outside).clamp_min(0) / survey.variances
        return float(excess[shown].mean())

    def commonest_view(self) -> float:
        """The share of the frames whose templates are one picture, turned within the frame or mirrored.

        Their directions do not tell, since frames of a single view spread out to fit their own noise.
        """
        survey, whole = self.halves.survey, self.whole
        # All shells count alike, or an oval outline would outweigh all that is within it.
        reference = replace(self.halves.reference(whole.volume, 2).within(self.shared), noise=survey.variances)
        poses = whole.poses[self.kept]
        rotations = poses.rotations[:: math.ceil(len(poses) / PANEL)]
        beams, zero = rotations[:, 1], rotations.new_zeros(len(rotations), 2)
        view = rotations[((beams @ beams.T).abs() > math.cos(NEAR)).sum(1).argmax()]
        turns = from_vectors(
            torch.arange(TURNS, device=view.device)[:, None] * view.new_tensor([0, math.tau / TURNS, 0])
        )
        views = torch.cat([turns @ view, turns @ (view * view.new_tensor([[-1], [-1], [1]]))])
        slices = self.shared.slices(reference.grid, rotations)
        templates = Rows(slices, torch.ones_like(slices.real))
        offsets = lattice(2, 0.1 / self.shared.limit, view.device)
        left = replace(reference, spread=math.inf).candidates(templates, zero, views, offsets, 1).costs
        features = squared(survey.departures(templates, self.shared, zero)) @ reference.precisions
        return float((left < SAME * features).float().mean())

    def missing_cone(self, share: float) -> float:
        """The half angle of the widest cone of frequencies that less than a `share` of the frames' slices cut."""
        beams = self.whole.poses.rotations[self.kept, 1]
        axes = torch.cat([spiral(DIRECTIONS, beams.device)[:, 0], beams.new_tensor([[0, 0, 1]])])
        sines = (axes @ beams[:: math.ceil(len(beams) / MOST_BEAMS)].T).abs()
        return math.asin(min(1, float(sines.kthvalue(math.ceil(share * sines.shape[1])).values.max())))


def findings(evidence: Evidence, resolution: str) -> list[Finding]:
    """The worst first."""
    found = [*_on_search(evidence, resolution), *_on_fit(evidence), *_on_views(evidence)]
    return sorted(found, key=lambda finding: ("failed", "doubtful", "reliable").index(finding.verdict))


def _on_search(evidence: Evidence, resolution: str) -> Iterator[Finding]:
    share, halves = evidence.agreement, evidence.halves
    is_resolved, is_confirmed = halves.cycles >= BEYOND * evidence.shared.limit, share >= AGREEING
    if is_resolved:
        yield Finding("reliable", f"Two halves of the frames, refined apart, agree to {resolution}.")
    else:
        yield Finding(
            "doubtful" if is_confirmed else "failed",
            f"Two halves of the frames agree only to {resolution}, which their common start alone could explain.",
            "The frames may be too noisy or too few, or show no one rigid object.",
        )
    if is_confirmed:
        yield Finding("reliable", f"Two independent starts found the same poses for {share:.0%} of the frames.")
    else:
        yield Finding(
            "doubtful",
            f"No second start confirms the best: at most {share:.0%} of the poses agree.",
            "Try --motion free --set effort=4.",
        )


def _on_fit(evidence: Evidence) -> Iterator[Finding]:
    whole, genuine = evidence.whole, evidence.genuine
    yield from _beyond(
        evidence.unexplained,
        UNEXPLAINED,
        f"Beyond the noise, the map leaves {evidence.unexplained:.0%} of the frames' coarse variation unexplained.",
        "Some poses may be wrong, or the object may change, leave the frame or lie in a cone of rays.",
    )
    junk = 1 - float(genuine.float().mean())
    yield from _beyond(junk, JUNK, f"{junk:.0%} of the frames fit no view of the map.", "Select cleaner ones.")
    if genuine.any():
        deviation = float(whole.poses.deviations[genuine].median())
        reason = f"A typical frame's rotation is uncertain by {math.degrees(deviation):.0f}°."
        yield from _beyond(deviation, UNCERTAIN, reason, "The object may be too round, or the frames too noisy.")


def _on_views(evidence: Evidence) -> Iterator[Finding]:
    sparse, empty, lean = evidence.missing_cone(SOME), evidence.missing_cone(FEW), evidence.motion.lean
    words = "Detail is missing for a cone of directions within {:.0f}° of {}, so the volume is blurred along that."
    advice = "The frames show the object from too few directions. Tilt the specimen, or add other views."
    if (share := evidence.commonest_view()) > ONE_VIEW[0]:
        yield from _beyond(share, ONE_VIEW, f"{share:.0%} of the frames show much the same view.", advice)
    elif sparse > CONE[0]:
        yield from _beyond(sparse, CONE, words.format(math.degrees(sparse), "one line"), advice)
    elif lean is not None and lean > NARROW_CONE:
        yield Finding("reliable", words.format(math.degrees(lean), "the axis"))
    elif empty > NARROW_CONE:
        yield Finding("reliable", words.format(math.degrees(empty), "one line"))


def _beyond(value: float, limits: tuple[float, float], reason: str, advice: str) -> Iterator[Finding]:
    if not value <= limits[0]:
        yield Finding("doubtful" if value <= limits[1] else "failed", reason, advice)

"""Whether to believe a map, judged without the truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tomokit import Finding
from tomokit_free.motions import Motion
from tomokit_free.refinement import Halves, Solution
from tomokit_free.rotations import spiral
from tomokit_free.search import AGREEING
from tomokit_free.slices import Band

BEYOND, BEYOND_UNCONFIRMED = 1.2, 1.5  # The halves must agree this far beyond the band that they shared.
CHANCE = 0.3  # Starts that agree on fewer frames than this have nothing in common.
NOISE_SLACK = 1.3  # The noise is known to about this factor, as it is measured beside the object.
UNEXPLAINED = 0.02, 0.2
UNCERTAIN = math.radians(5), math.radians(15)
JUNK = 0.5, 0.9
NARROW_CONE, CONE = math.radians(5), (math.radians(45), math.radians(65))
FEW, SOME = 0.01, 0.1  # Shares of the frames. The second allows for those that are misplaced in noise.
DIRECTIONS, MOST_BEAMS = 4000, 2000


@dataclass(frozen=True)
class Evidence:
    halves: Halves
    whole: Solution
    motion: Motion

    shared: Band
    """In which the halves began from one map."""

    agreement: float | None
    """The share of the frames on which a second start confirmed the first. None if a map was given."""

    @cached_property
    def genuine(self) -> Tensor:
        return self.whole.weights > 0.5

    @cached_property
    def unexplained(self) -> float:
        """The share of the frames' variation that is neither the map's nor noise, in the shells of the search."""
        survey, shown = self.halves.survey, slice(3, self.shared.limit + 1)
        excess = (self.whole.noise - NOISE_SLACK * survey.outside).clamp_min(0) / survey.variances
        return float(excess[shown].mean())

    def missing_cone(self, share: float) -> float:
        """The half angle of the widest cone of frequencies that less than a `share` of the frames' slices cut."""
        beams = self.whole.poses.rotations[self.genuine if self.genuine.any() else slice(None), 1]
        axes = torch.cat([spiral(DIRECTIONS, beams.device)[:, 0], beams.new_tensor([[0, 0, 1]])])
        sines = (axes @ beams[:: math.ceil(len(beams) / MOST_BEAMS)].T).abs()
        return math.asin(min(1, float(sines.kthvalue(math.ceil(share * sines.shape[1])).values.max())))


def findings(evidence: Evidence, resolution: str) -> list[Finding]:
    """The worst first."""
    found = [*_on_search(evidence, resolution), *_on_fit(evidence), *_on_views(evidence)]
    return sorted(found, key=lambda finding: ("failed", "doubtful", "reliable").index(finding.verdict))


def _on_search(evidence: Evidence, resolution: str) -> Iterator[Finding]:
    share, halves = evidence.agreement, evidence.halves
    needed = (BEYOND_UNCONFIRMED if share is None else BEYOND) * evidence.shared.limit
    is_resolved = halves.cycles >= min(needed, halves.survey.spectra.limit)
    if is_resolved:
        yield Finding("reliable", f"Two halves of the frames, refined apart, agree to {resolution}.")
    else:
        yield Finding(
            "doubtful" if (share or 0) >= AGREEING or halves.cycles > BEYOND * evidence.shared.limit else "failed",
            f"Two halves of the frames agree only to {resolution}, which their common start alone could explain.",
            "The frames may be too noisy or too few, or show no one rigid object.",
        )
    if share is not None and share >= AGREEING:
        yield Finding("reliable", f"Two random starts found the same poses for {share:.0%} of the frames.")
    elif share is not None:
        yield Finding(
            "failed" if share < CHANCE and not is_resolved else "doubtful",
            f"No second random start confirms the best: at most {share:.0%} of the poses agree.",
            "Try --motion free --set effort=4, or give a map with --init.",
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
    if sparse > CONE[0]:
        advice = "The frames show the object from too few directions. Tilt the specimen, or add other views."
        yield from _beyond(sparse, CONE, words.format(math.degrees(sparse), "one line"), advice)
    elif lean is not None and lean > NARROW_CONE:
        yield Finding("reliable", words.format(math.degrees(lean), "the axis"))
    elif empty > NARROW_CONE:
        yield Finding("reliable", words.format(math.degrees(empty), "one line"))


def _beyond(value: float, limits: tuple[float, float], reason: str, advice: str) -> Iterator[Finding]:
    if not value <= limits[0]:
        yield Finding("doubtful" if value <= limits[1] else "failed", reason, advice)

"""The stages of a run, from many coarse starts to one fine one."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from tomokit_gan.features import hartley_matrix
from tomokit_gan.options import GanOptions
from tomokit_gan.penalties import Penalties

BINS_PER_CYCLE = 4.8  # The paper's 240 bins at a width of 101.
FULL_STEPS = GanOptions.model_fields["steps"].default
LEAST_SIGNAL = 0.02  # A frequency is trained while views differ in it by this share of the noise's variance.
NOISY = 0.01  # The ratio of noise to signal variance above which the paper's settings for noise apply.


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One game's settings. Paces multiply the learning rates of the options."""

    name: str
    cycles: float
    """The highest frequency that the critic sees, in cycles across the detector."""
    bins: int
    """Angles over the full turn; even."""
    starts: int
    steps: int
    width: int
    batch: int
    least_spread: float
    """Principal components with less than this share of the largest one's spread are whitened no further."""
    image_pace: float = 1.0
    critic_pace: float = 1.0
    pmf_pace: float = 1.0
    draws: int = 1
    """Noisy copies of each template in a step: 1, or an even number."""
    pmf_delay: float = 0.0
    """The share of the steps for which the PMF stays as it is."""
    harmonics: int | None = None
    """How much of the detail in the critic's scores, over a half turn, reaches the PMF."""
    penalties: Penalties | None = None
    """None also leaves out the representation's constraints, which a blurred image need not meet."""


# Large steps on low frequencies shake a start out of folded and warped images, where small ones leave it stuck.
# Whitening would hide the lowest frequencies, which say most about a warp. A PMF that is free too soon, or too
# detailed, bends to fit a wrong image.
# fmt: off
COARSE_STAGES = (
    Stage(name="search", cycles=7, bins=48, starts=1, steps=1500, width=48, batch=48, least_spread=0.22,
          image_pace=10, critic_pace=2, pmf_pace=3, pmf_delay=0.2, harmonics=3),
    Stage(name="refine", cycles=10, bins=64, starts=3, steps=1500, width=64, batch=64, least_spread=0.12,
          image_pace=5, critic_pace=1.3, pmf_pace=2, harmonics=4),
)
# fmt: on


def plan(options: GanOptions, projections: Tensor, sigma: float, bins: int) -> list[Stage]:
    """The stages for `projections` (L, size) with noise `sigma`. `bins` is the angle model's own count."""
    size = projections.shape[1]
    noisy = sigma**2 > NOISY * float(projections.var())
    paper_width = 256 if noisy else 512
    last = Stage(
        name="train",
        cycles=math.inf,
        bins=bins + bins % 2,
        starts=options.starts,
        steps=options.steps,
        width=options.critic_width or (paper_width if options.preset == "paper" else 128),
        batch=options.batch,
        least_spread=0.07,
        harmonics=None if options.free_pmf else 10,
        penalties=_penalties(options, sigma / size, len(projections), noisy),
    )
    if not options.coarse_to_fine:
        return [last]
    cycles = max(12, _highest_signal(projections, sigma))
    fine_bins = 2 * round(BINS_PER_CYCLE * min(cycles, size // 2) / 2)
    last = replace(last, cycles=math.inf if cycles >= size // 2 else cycles, bins=max(fine_bins, 72), starts=1)
    share = min(1, options.steps / FULL_STEPS)
    search, refine = (replace(stage, steps=math.ceil(stage.steps * share)) for stage in COARSE_STAGES)
    stages = [replace(search, starts=options.starts), replace(refine, starts=min(refine.starts, options.starts)), last]
    if noisy:
        stages = [replace(s, draws=d, batch=s.batch * d) for s, d in zip(stages, (2, 6, 4))]
    return stages


def _highest_signal(projections: Tensor, sigma: float) -> int:
    """The highest frequency, in cycles, that together with its neighbours holds more than noise."""
    size = projections.shape[1]
    power = (projections @ hartley_matrix(size, math.inf, projections.device)).square().mean(0)
    per_cycle = power[1 : size - 1 + size % 2].view(-1, 2).mean(1)
    chance = 2 / math.sqrt(len(projections))  # Twice the standard error of a variance from 2L values.
    clear = int((per_cycle > sigma**2 * (1 + LEAST_SIGNAL + chance)).sum())
    return size // 2 if clear == len(per_cycle) else clear


def _penalties(options: GanOptions, noise: float, count: int, noisy: bool) -> Penalties:
    if options.preset == "paper":
        usual = Penalties(1e-3, 5e-3) if noisy else Penalties(1e-5, 5e-5)
    else:
        usual = Penalties(0.003, 0.0, 0.1)
    given = {"tv": options.image_tv, "l2": options.image_l2, "positivity": options.positivity}
    return replace(usual, **{name: weight for name, weight in given.items() if weight is not None})

"""The stages of a run, from many coarse starts to one fine one."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from tomokit_gan.critic import Bounds
from tomokit_gan.features import hartley_matrix
from tomokit_gan.options import GanOptions
from tomokit_gan.penalties import Penalties

BINS_PER_CYCLE = 4.8  # The paper's 240 bins at a width of 101.
FULL_STEPS = GanOptions.model_fields["steps"].default
LEAST_SIGNAL = 0.02  # A frequency has clear signal if views differ in it by this share of the noise's variance.
NOISY = 0.01  # The ratio of noise to signal variance above which the settings for noise apply.
# In noise a prior is weighed against all the projections, so its weight in one batch is NOISY_TV / their count.
# Above MOST_TV, a gradient that is used for many steps overshoots.
CLEAN_TV, NOISY_TV, MOST_TV = 0.003, 800.0, 0.25
# Noise makes real and simulated projections overlap. A tight bound on the critic's slope then only blunts it, and the
# bound on its scores has to hold it instead.
CLEAN_BOUNDS, NOISY_BOUNDS = Bounds(1.0, False, 0.2), Bounds(0.003, False, 1.0)
BEYOND_SIGNAL = 1.35  # The image's penalties recover edges from this far past the last frequency with clear signal.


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
    bounds: Bounds = CLEAN_BOUNDS
    averaging: float = 0.0
    image_pace: float = 1.0
    critic_pace: float = 1.0
    pmf_pace: float = 1.0
    pmf_delay: float = 0.0
    """The share of the steps for which the PMF stays as it is."""
    harmonics: int | None = None
    """How much of the detail in the critic's scores, over a half turn, reaches the PMF."""
    penalties: Penalties | None = None
    """None also leaves out the representation's constraints, which a blurred image need not meet."""


# Large steps on low frequencies shake a start out of folded and warped images, where small ones leave it stuck.
# Full whitening would hide the largest components, which say most about a warp. A PMF that is free too soon, or too
# detailed, bends to fit a wrong image. In noise, only large batches show which way a nearly symmetric object faces.
# fmt: off
SEARCH = Stage(name="search", cycles=7, bins=48, starts=1, steps=1500, width=48, batch=48, least_spread=0.25,
               image_pace=10, critic_pace=2, pmf_pace=3, pmf_delay=0.2, harmonics=3)
REFINE = Stage(name="refine", cycles=12, bins=72, starts=4, steps=1000, width=64, batch=64, least_spread=0.35,
               image_pace=3, critic_pace=2.5, pmf_pace=1, harmonics=5)
NOISY_SEARCH = replace(SEARCH, batch=96)
NOISY_REFINE = replace(REFINE, cycles=8, bins=48, steps=4000, width=96, batch=288,
                       least_spread=0.15, image_pace=7, critic_pace=0.9, pmf_pace=2, harmonics=3)
# fmt: on


def plan(options: GanOptions, projections: Tensor, sigma: float, bins: int) -> list[Stage]:
    """The stages for `projections` (L, size) with noise `sigma`. `bins` is the angle model's own count."""
    size = projections.shape[1]
    noisy = sigma**2 > NOISY * float(projections.var())
    whole = _whole_band(options, noisy, len(projections), bins + bins % 2)
    if not options.coarse_to_fine:
        return [whole]

    cycles = max(REFINE.cycles, round(BEYOND_SIGNAL * _highest_signal(projections, sigma)))
    last = replace(
        whole,
        cycles=math.inf if cycles >= size // 2 else cycles,
        bins=max(REFINE.bins, 2 * round(BINS_PER_CYCLE * min(cycles, size // 2) / 2)),
        starts=1,
        image_pace=2 if noisy else 1,
        critic_pace=1 if noisy else 2,
        # The PMF has been found by now, and the image's penalties would only bend it.
        pmf_pace=0.3,
    )
    search, refine = (
        _fitted(stage, min(1, options.steps / FULL_STEPS), whole.bounds)
        for stage in ((NOISY_SEARCH, NOISY_REFINE) if noisy else (SEARCH, REFINE))
    )
    return [replace(search, starts=options.starts), replace(refine, starts=min(refine.starts, options.starts)), last]


def _fitted(stage: Stage, share: float, bounds: Bounds) -> Stage:
    """A coarse stage, with `share` of its steps. Its answer is the average over about the last quarter of them."""
    steps = math.ceil(stage.steps * share)
    return replace(stage, steps=steps, averaging=max(0, 1 - 4 / steps), bounds=bounds)


def _whole_band(options: GanOptions, noisy: bool, count: int, bins: int) -> Stage:
    """The stage that the options describe. What they leave open follows the noise."""
    if options.preset == "paper":
        width, penalties = (256, Penalties(1e-3, 5e-3)) if noisy else (512, Penalties(1e-5, 5e-5))
    else:
        width, penalties = 128, Penalties(min(NOISY_TV / count, MOST_TV) if noisy else CLEAN_TV)
    given = {"tv": options.image_tv, "l2": options.image_l2, "positivity": options.positivity}
    slope, _, score = NOISY_BOUNDS if noisy else CLEAN_BOUNDS
    return Stage(
        name="train",
        cycles=math.inf,
        bins=bins,
        starts=options.starts,
        steps=options.steps,
        width=options.critic_width or width,
        batch=options.batch or (512 if noisy else 128),
        least_spread=0.08 if noisy else 0.2,
        averaging=options.averaging,
        bounds=Bounds(
            slope if options.gradient_penalty is None else options.gradient_penalty,
            options.two_sided,
            score if options.score_penalty is None else options.score_penalty,
        ),
        harmonics=None if options.free_pmf else 10,
        penalties=replace(penalties, **{name: weight for name, weight in given.items() if weight is not None}),
    )


def _highest_signal(projections: Tensor, sigma: float) -> int:
    """How many frequencies hold more than noise. They are the lowest, so this is the highest, in cycles."""
    size = projections.shape[1]
    power = (projections @ hartley_matrix(size, math.inf, projections.device)).square().mean(0)
    per_cycle = power[1 : size - 1 + size % 2].view(-1, 2).mean(1)
    chance = 2 / math.sqrt(len(projections))  # Twice the standard error of a variance from 2L values.
    clear = int((per_cycle > sigma**2 * (1 + LEAST_SIGNAL + chance)).sum())
    return size // 2 if clear == len(per_cycle) else clear

"""First guesses at the cross-section and its rate of twist."""

import math

import torch

from tomokit_filament.model.batches import Candidates
from tomokit_filament.model.marginal import Marginal
from tomokit_filament.solving.context import Context
from tomokit_likelihood.toolkit import reverse_sectors

ASYMMETRY = 0.3  # The random part's size against the round one's: small, so that the data choose how it grows.
CYCLES = 3  # Across the disk, beyond which the random part fades.
SWEEP_RANGE = (0.7, 2.5)  # Against the likely sweep. Blur and smear draw the sweep down, so most starts lie above.


def random_starts(context: Context, marginal: Marginal, sweep: float, count: int) -> Candidates:
    """The round image that explains the mean view, made uneven, at sweeps about this one unless it is given."""
    section, rows = marginal.section, marginal.rows
    round_image = section.back_project((rows.mean_view / rows.whitening).expand(1, 2, len(section.angles), -1))
    fading = 1 + (section.basis.frequencies * section.size / CYCLES) ** 2
    uneven = section(context.normal(count, len(fading)) / fading)[0]
    low, high = map(math.log, SWEEP_RANGE) if context.crossover is None else (0, 0)
    sweeps = sweep * (low + (high - low) * context.uniform(count)).exp()
    return Candidates(round_image * (1 + ASYMMETRY * uneven / uneven.std()), sweeps)


def hops(context: Context, marginal: Marginal, leader: Candidates, count: int) -> Candidates:
    """Images from the leader's views in another order.

    Half have a sector reversed. An answer may also run through a sector twice or skip one, and make up for it with its
    sweep. So the others have a sector cut out, or one held still to make room.
    """
    section, half = marginal.section, count // 2
    reversals = reverse_sectors(section.angles, count - half, context.generator, marginal.order)
    first, stretch = context.uniform(2, half, 1)
    stretch = (0.9 * stretch - 0.45).exp()
    recut = 2 * math.pi * first + (section.angles / stretch).clamp_max(math.pi)
    harmonics = section(section.coefficients(leader.images))[1]
    images = section.back_project(section.views(harmonics, torch.cat([reversals, recut])))
    stretches = torch.cat([stretch.new_ones(count - half), stretch[:, 0]])
    return Candidates(images, leader.sweeps * stretches if context.crossover is None else leader.sweeps.expand(count))

"""What each ray of a scan counts for in a back-projection that cannot rebin its views.

The ray with the tilt γ in the view at β is measured again at β + π − 2γ, with the tilt −γ. The two share one weight,
by how densely the views lie around each. The shares vary smoothly along the detector, as the ramp filter needs. That
one rule serves full turns, short scans, uneven angles and a detector that covers only one side of the axis.
"""

import math

import torch
from torch import Tensor

from tomokit_linear.parallel import GUESS, TAPER

WIDEST_SHARE = math.radians(10)
"""A view stands for at most this much on each side, or one beside a missing wedge would streak the image."""

SMOOTHING, BINS = math.radians(10), 720
"""The views' density is blurred by this angle, in a table of so many steps."""


def ray_weights(angles: Tensor, tilts: Tensor, seen: slice) -> Tensor:
    """(L, n) radians, for views at `angles` (L,) whose columns have `tilts` (n,). A central ray's sum to π."""
    turn, order = (angles % math.tau).sort()
    gaps = turn.diff(append=turn[:1] + math.tau)
    widest = max(WIDEST_SHARE, math.tau / len(angles))
    reach = (gaps / 2).clamp_max(widest)
    shares = torch.empty_like(angles).scatter_(0, order, reach + reach.roll(1))

    # A logarithm that plunges within a missing wedge makes the weight fade towards the end of a short scan.
    steps = torch.arange(BINS, device=angles.device) * (math.tau / BINS)
    around = gaps[torch.searchsorted(turn, steps, right=True) - 1]
    blur = (-(torch.arange(BINS // 2 + 1, device=angles.device) * SMOOTHING).square() / 2).exp()
    table = torch.fft.irfft(torch.fft.rfft(-(around * (1 + (around / widest) ** 4)).log()) * blur)

    def log_density(at: Tensor) -> Tensor:
        places = at % math.tau * (BINS / math.tau)
        return table[places.long() % BINS].lerp(table[(places.long() + 1) % BINS], places.frac())

    columns = torch.arange(len(tilts), device=angles.device) + 0.5
    inside = (columns - seen.start).minimum(seen.stop - columns) / (TAPER * len(tilts))
    trust = (inside.clamp(0, 1) * (math.pi / 2)).sin().square().clamp_min(GUESS).log()
    own = log_density(angles)
    odds = own[:, None] - log_density(angles[:, None] + math.pi - 2 * tilts) + trust - trust.flip(0)
    total = (shares * (own - log_density(angles + math.pi)).sigmoid()).sum()
    return odds.sigmoid() * (shares * (math.pi / total))[:, None]

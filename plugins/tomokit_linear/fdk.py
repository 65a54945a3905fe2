"""Filtered back-projection in a cone or about a nodding axis, after Feldkamp, Davis and Kress (1984)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from tomokit import Monitor, Slab
from tomokit_linear.redundancy import ray_weights

BATCH_VALUES, BATCH_SAMPLES, FEWEST_FRAMES = 2**18, 2**19, 4
"""How much is filtered and sampled at once, to stay in the cache. torch shares the frames among its threads."""

NEAREST = 0.05
"""No voxel counts as nearer to the source than this share of the axis's distance."""


def feldkamp(slab: Slab, ramp: Callable[[Tensor], Tensor], monitor: Monitor) -> Tensor:
    """(slices, n, n), zero outside the inscribed cylinder. `ramp` filters along the last axis."""
    problem, curvature = slab.problem, 1 / slab.source_distance
    assert problem.angles is not None
    (count, rows, size), device = problem.layers.shape, problem.device
    across = torch.arange(size, device=device) - (size - 1) / 2
    up = slab.top_row - torch.arange(rows, device=device)[:, None]
    obliquity = (1 + (across.square() + up.square()) * curvature**2).rsqrt()
    weights = ray_weights(problem.angles, (across * curvature).atan(), problem.instrument.seen(size))
    weights = weights * slab.nods.cos()[:, None]
    # The cylinder's shadow is wider than the detector, and filtered rows do not end at its edge.
    beyond = math.ceil(size / 2 / math.sqrt(max(0.25, 1 - (size / 2 * curvature) ** 2)) - size / 2) + 2

    inside = (torch.hypot(across[:, None], across) <= size / 2).flatten().nonzero()[:, 0]
    x, y = across[inside % size], -across[inside // size]
    heights = slab.top_slice - torch.arange(slab.slices, device=device)[:, None]
    sums = problem.layers.new_zeros(slab.slices, len(inside))
    threads, nodding = torch.get_num_threads(), bool(slab.nods.any())
    batch = threads * math.ceil(max(FEWEST_FRAMES, BATCH_VALUES // (rows * size)) / threads)
    for first in range(0, count, batch):
        chosen = slice(first, first + batch)
        filtered = _refined(ramp(pad(problem.layers[chosen] * obliquity * weights[chosen, None], (beyond, beyond))))
        angles, nods = problem.angles[chosen, None, None], slab.nods[chosen, None, None]
        # grid_sample counts from −1 to 1 between the outer edges of the first pixel and the last.
        wide, tall = 2 / (size + 2 * beyond), -2 / rows
        origin = x.new_tensor([-wide / 4, tall * (0.25 + (rows - 1) / 2 - slab.top_row)])
        step = max(1, BATCH_SAMPLES // (len(filtered) * slab.slices))
        for start in range(0, len(inside), step):
            some = slice(start, start + step)
            right, behind = (
                x[some] * angles.cos() + y[some] * angles.sin(),
                y[some] * angles.cos() - x[some] * angles.sin(),
            )
            nearness = 1 + curvature * nods.cos() * behind
            if nodding and curvature:
                nearness = nearness - curvature * nods.sin() * heights
            zoom = nearness.clamp_min_(NEAREST).reciprocal_()
            base = torch.stack([zoom * (wide * right), zoom * (tall * nods.sin() * behind)], -1) + origin
            rise = torch.stack([torch.zeros_like(zoom), zoom * (tall * nods.cos())], -1)
            # Above and below the frames, the object is taken to go on as it ends.
            grid = torch.addcmul(base, heights[..., None], rise)
            samples = grid_sample(filtered[:, None], grid, padding_mode="border", align_corners=False)[:, 0]
            for sample, weight in zip(samples, zoom.square(), strict=True):
                sums[:, some].addcmul_(sample, weight)
        monitor.progress(min(1, (first + batch) / count), "back-projecting")
    volume = sums.new_zeros(slab.slices, size * size)
    volume[:, inside] = sums
    return volume.unflatten(1, (size, size))


def _refined(frames: Tensor) -> Tensor:
    """With a sample below and beside each, so that linear interpolation hardly blurs.

    Along the rows they are band-limited. Between the rows they are cubic, which needs few rows beyond a slab.
    """
    width = frames.shape[-1]
    length = 32 * math.ceil(width / 32)
    spectrum = 2 * torch.fft.rfft(frames, length)
    spectrum[..., -1] /= 2
    rows = pad(torch.fft.irfft(spectrum, 2 * length)[..., : 2 * width], (0, 0, 1, 2), "replicate")
    between = (9 * (rows[:, 1:-2] + rows[:, 2:-1]) - rows[:, :-3] - rows[:, 3:]) / 16
    return torch.stack([rows[:, 1:-2], between], 2).flatten(1, 2)

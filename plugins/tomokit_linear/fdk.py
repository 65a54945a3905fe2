"""Filtered back-projection in a cone or about a nodding axis, after Feldkamp, Davis and Kress (1984)."""

from collections.abc import Callable

from torch import Tensor

from tomokit import Monitor, Slab
from tomokit_linear.redundancy import ray_weights
from tomokit_linear.slab_rays import SlabRays


def feldkamp(slab: Slab, ramp: Callable[[Tensor], Tensor], monitor: Monitor) -> Tensor:
    """(slices, n, n), zero outside the inscribed cylinder. `ramp` filters along the last axis.

    Above and below the frames, the object is taken to go on as it ends.
    """
    rays, layers = SlabRays(slab), slab.problem.layers
    tilts = (rays.across * rays.curvature).atan()
    weights = ray_weights(rays.angles, tilts, slab.problem.instrument.seen(rays.size)) * rays.cos[:, None]
    return rays.back_projected(
        lambda chosen: layers[chosen] / rays.lengths * weights[chosen, None], rays.finer(ramp), slab.top_row, monitor
    )

"""Textured solids: a body full of round grains and pores, which goes on beyond the frames."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tomokit.simulation.ellipsoids import Ellipsoids

if TYPE_CHECKING:
    from tomokit.simulation.recipes import Recipe

ENDLESS = 1e4
"""In widths of the image. An ellipsoid with one semi-axis so long is a cylinder, and with two it is a slab."""

CORE_DIAMETER, SLAB_THICKNESS, ECCENTRICITY = 0.8, 0.2, 0.02
"""As shares of the image's width. The last is how far a core stands from the axis."""

SPREAD, LARGEST_GRAIN = 0.4, 2.5
"""The radii's logarithms have this standard deviation, and no radius exceeds this multiple of the median."""

ROUNDS = 48
"""Of drawing places for the grains that have none yet."""


def core(recipe: "Recipe", packing: float = 0.25, pores: float = 0.4) -> Ellipsoids:
    """A cylinder along the axis. Grains fill about the share `packing` of it, and the share `pores` are empty."""
    rng, radius = np.random.default_rng(recipe.seed), CORE_DIAMETER * recipe.size / 2
    half = np.array([radius, radius, _height_seen(recipe, radius)])
    centres, radii = _grains(rng, half, recipe.grain_radius, packing)
    inside = np.hypot(centres[:, 0], centres[:, 1]) + radii < radius
    bearing = rng.uniform(0, math.tau)
    middle = ECCENTRICITY * recipe.size * np.array([math.cos(bearing), math.sin(bearing), 0])
    return _filled([radius, radius, ENDLESS * recipe.size], middle, centres[inside], radii[inside], pores, rng)


def foam(recipe: "Recipe") -> Ellipsoids:
    return core(recipe, packing=0.45, pores=1.0)


def slab(recipe: "Recipe") -> Ellipsoids:
    """A plate that faces the beam at the angle zero, and fills the frame at every tilt."""
    rng, depth = np.random.default_rng(recipe.seed), SLAB_THICKNESS * recipe.size / 2
    tilt, slant = math.radians(recipe.tilt_degrees or 0), math.radians(recipe.slant_degrees)
    sideways = recipe.width / 2 + abs(recipe.axis_offset) + recipe.jitter + abs(math.sin(slant)) * recipe.height / 2
    length = (sideways + depth) / math.cos(tilt) + LARGEST_GRAIN * recipe.grain_radius
    centres, radii = _grains(rng, np.array([length, depth, _height_seen(recipe, length)]), recipe.grain_radius, 0.25)
    inside, far = np.abs(centres[:, 1]) + radii < depth, ENDLESS * recipe.size
    return _filled([far, depth, far], np.zeros(3), centres[inside], radii[inside], 0.4, rng)


SOLIDS: dict[str, Callable[["Recipe"], Ellipsoids]] = {
    "ellipsoids": lambda recipe: Ellipsoids.random(recipe.size, recipe.seed),
    "core": core,
    "foam": foam,
    "slab": slab,
}


def _height_seen(recipe: "Recipe", radius: float) -> float:
    """How far above its middle a grain may lie and still be seen, if it is within `radius` of the axis."""
    slant, wobble = math.radians(recipe.slant_degrees), math.radians(recipe.wobble_degrees)
    lean = min(1, abs(math.sin(slant)) + 3 * wobble)
    in_frame = recipe.height / 2 + recipe.vertical_jitter + lean * (recipe.width / 2 + recipe.jitter)
    along_beam = radius * min(1, in_frame / recipe.source_distance + 3 * wobble)
    return in_frame + along_beam + LARGEST_GRAIN * recipe.grain_radius


def _grains(
    rng: np.random.Generator, half: NDArray[np.float64], median: float, packing: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The centres and radii of balls that do not touch, in the box ±`half`. The largest are placed first."""
    count = math.ceil(packing * np.prod(2 * half) / (4 / 3 * math.pi * median**3 * math.exp(4.5 * SPREAD**2)))
    waiting = -np.sort(-median * rng.lognormal(0, SPREAD, count).clip(max=LARGEST_GRAIN))
    centres, radii = np.empty((0, 3)), np.empty(0)
    for done in range(ROUNDS):
        trying = len(waiting) - round(count * max(0, 1 - 2 * (done + 1) / ROUNDS))
        centres = np.vstack([centres, half * rng.uniform(-1, 1, (trying, 3))])
        placed, radii = len(radii), np.append(radii, waiting[:trying])
        fits = np.ones(len(radii), bool)
        reach = radii.max(initial=0) + radii[placed:].max(initial=0)
        pairs = KDTree(centres[placed:]).sparse_distance_matrix(KDTree(centres), reach, output_type="ndarray")
        new, other = placed + pairs["i"], pairs["j"]
        fits[new[(other < new) & (pairs["v"] < radii[new] + radii[other])]] = False
        waiting, centres, radii = np.append(radii[~fits], waiting[trying:]), centres[fits], radii[fits]
    return centres, radii


def _filled(
    body: list[float],
    middle: NDArray[np.float64],
    centres: NDArray[np.float64],
    radii: NDArray[np.float64],
    pores: float,
    rng: np.random.Generator,
) -> Ellipsoids:
    """A body of density 1 with these semi-axes. A pore takes all of that away, and a grain adds to it."""
    densities = np.where(rng.random(len(radii)) < pores, -1, rng.uniform(0.2, 1.2, len(radii)))
    axes = np.vstack([body, radii[:, None].repeat(3, 1)])[:, None] * np.eye(3)
    return Ellipsoids(np.append(1.0, densities), middle + np.vstack([np.zeros(3), centres]), axes)

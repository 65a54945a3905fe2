"""Faults that tomokit does not model, to see whether the verdict notices them.

Each takes an object and its angles in time order, and gives the projections. A `strength` of 1 is severe.
None gives the exact projections of another object, as an even blur would: no check could see that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from tomokit.simulation.forward import project

Array = NDArray[np.floating]

STATES = 7  # Of a changing object. Those between are interpolated.
ATTENUATION = 3.0  # Along the darkest ray, for faults of the transmitted intensity.


@dataclass(frozen=True)
class Exposure:
    """A scan in which a fault is about to act."""

    image: Array
    angles: Array
    strength: float
    rng: np.random.Generator

    @cached_property
    def clean(self) -> Array:
        return project(self.image, self.angles).astype(float)

    @property
    def times(self) -> Array:
        """(L, 1), from −1 to 1. The object is the true one at 0."""
        return np.linspace(-1, 1, len(self.angles))[:, None]

    @property
    def positions(self) -> Array:
        """(n,), from −1 to 1 across the detector or the image."""
        return np.linspace(-1, 1, len(self.image))

    def changing(self, state: Callable[[float], Array]) -> Array:
        """The projections of an object that is `state(time)` at each time."""
        knots = np.linspace(-1, 1, STATES)
        weights = (1 - np.abs(self.times - knots) / (knots[1] - knots[0])).clip(0)
        return np.sum([weights[:, [k]] * project(state(time), self.angles) for k, time in enumerate(knots)], axis=0)

    def warped(self, down: Array, across: Array) -> Array:
        """The image with each pixel taken from so far away, in half widths."""
        grid = np.indices(self.image.shape) + len(self.image) / 2 * np.stack(np.broadcast_arrays(down, across))
        return ndimage.map_coordinates(self.image, grid)

    def spot(self, radius: float) -> Array:
        """A soft disk, somewhere within the object."""
        weights = self.image.clip(0).ravel().astype(float)
        row, column = np.unravel_index(self.rng.choice(weights.size, p=weights / weights.sum()), self.image.shape)
        distances = np.hypot(self.positions[:, None] - self.positions[row], self.positions - self.positions[column])
        return np.exp(-((distances / radius) ** 4))

    def resampled(self, offsets: Array) -> Array:
        """The projections with each column taken from so many pixels away."""
        lags = np.arange(len(self.image)) + offsets - np.arange(len(self.image))[:, None]
        return self.clean @ np.sinc(lags)

    def in_intensity(self, change: Callable[[Array], Array]) -> Array:
        scale = ATTENUATION / self.clean.max()
        return -np.log(change(np.exp(-scale * self.clean)).clip(1e-3)) / scale


def shrinking(scan: Exposure) -> Array:
    """The object loses size, but no mass."""
    x, rate = scan.positions, 0.12 * scan.strength
    return scan.changing(lambda time: (1 + rate * time) ** 2 * scan.warped(rate * time * x[:, None], rate * time * x))


def distortion(scan: Exposure) -> Array:
    """The optics stretch one side of the detector, and its edges more than its middle."""
    x = scan.positions
    return scan.resampled(scan.strength * len(x) / 2 * (0.08 * x**2 + 0.1 * x**3))


def afterglow(scan: Exposure) -> Array:
    """Each frame holds some of those before it."""
    from scipy.signal import lfilter

    kept = 0.35 * scan.strength
    return lfilter([1 - kept], [1, -kept], scan.clean, axis=0, zi=kept * scan.clean[:1])[0]


def rings(scan: Exposure) -> Array:
    """Each column has its own gain."""
    return scan.clean * (1 + 0.06 * scan.strength * scan.rng.normal(size=len(scan.image)))


def scatter(scan: Exposure) -> Array:
    """Some of the beam reaches the detector far from where it was headed."""
    share, reach = 0.25 * scan.strength, len(scan.image) / 8
    return scan.in_intensity(lambda beam: beam + share * (ndimage.gaussian_filter1d(beam, reach) - beam))


def defocusing(scan: Exposure) -> Array:
    """The picture blurs as time goes on."""
    return scan.changing(lambda time: ndimage.gaussian_filter(scan.image, 1.2 * scan.strength**0.5 * (1 + time)))


def deforming(scan: Exposure) -> Array:
    """One region of the object creeps."""
    region, (down, across) = scan.spot(0.5), 0.15 * scan.strength * scan.rng.normal(size=2)
    return scan.changing(lambda time: scan.warped(time * down * region, time * across * region))


def fringes(scan: Exposure) -> Array:
    """Refraction brightens the outside of each edge and darkens the inside."""
    curvature = ndimage.gaussian_filter1d(ATTENUATION * scan.clean / scan.clean.max(), 0.8, order=2)
    return scan.in_intensity(lambda beam: beam * (1 + 0.7 * scan.strength * curvature / np.abs(curvature).max()))


def starvation(scan: Exposure) -> Array:
    """The darkest rays all read the same."""
    return np.minimum(scan.clean, (1 - 0.4 * scan.strength) * scan.clean.max())


def bleaching(scan: Exposure) -> Array:
    """One region fades under the beam, from halfway on."""
    region = scan.spot(0.35)
    return scan.changing(lambda time: scan.image * (1 - scan.strength * max(0, time) ** 0.5 * region))


def ghost(scan: Exposure) -> Array:
    """A reflection in the optics adds a faint copy to one side."""
    return scan.clean + 0.25 * scan.strength * (scan.resampled(np.full(len(scan.image), 3.0)) - scan.clean)


def vignetting(scan: Exposure) -> Array:
    """The detector's gain falls away from a point off its centre."""
    return scan.clean * (1 - 0.4 * scan.strength * (scan.positions - 0.3) ** 2)


def seam(scan: Exposure) -> Array:
    """Two tiles of the detector do not meet."""
    return scan.resampled(2 * scan.strength * (scan.positions > scan.rng.uniform(-0.4, 0.4)))


def shaking(scan: Exposure) -> Array:
    """Vibration blurs some of the frames."""
    blurred = ndimage.gaussian_filter1d(scan.clean, 2.5)
    return np.where(scan.rng.random((len(blurred), 1)) < 0.6 * scan.strength, blurred, scan.clean)


def bubbling(scan: Exposure) -> Array:
    """A void opens inside the object, and grows."""
    region = scan.spot(0.4 * scan.strength**0.5)
    return scan.changing(lambda time: scan.image * (1 - (time + 1) / 2 * region**2))


def jumping(scan: Exposure) -> Array:
    """A loose part slips, late in the scan."""
    region, (down, across) = scan.spot(0.4), 0.25 * scan.strength * scan.rng.normal(size=2)
    return np.where(scan.times > 0.3, project(scan.warped(down * region, across * region), scan.angles), scan.clean)


def pile_up(scan: Exposure) -> Array:
    """A counting detector misses photons where the beam is bright."""
    return scan.in_intensity(lambda beam: beam * np.exp(0.5 * scan.strength * (1 - beam)))


def shallow_focus(scan: Exposure) -> Array:
    """The side of the object that is further from the lens is blurred."""
    far = _along_the_rays(scan, lambda turned, depth: turned * depth.clip(0))
    return scan.clean + ndimage.gaussian_filter1d(far, 4 * scan.strength**0.5) - far


def self_absorption(scan: Exposure) -> Array:
    """The object glows, and absorbs some of its own light on the way out."""
    rate = 0.6 * scan.strength / scan.clean.max()
    return scan.clean - _along_the_rays(scan, lambda turned, _: -turned * np.expm1(-rate * turned.cumsum(0)))


def metal(scan: Exposure) -> Array:
    """Rays through one grain are hardened far more than the rest."""
    through = project(scan.spot(0.12), scan.angles)
    return scan.clean * (1 - 0.35 * scan.strength * through / through.max())


def dust(scan: Exposure) -> Array:
    """A speck creeps across the detector."""
    place = scan.rng.uniform(-0.5, 0.5) + 0.1 * scan.times
    return scan.clean + 0.25 * scan.strength * scan.clean.max() * np.exp(-(((scan.positions - place) / 0.06) ** 2))


def breathing(scan: Exposure) -> Array:
    """The object swells and shrinks along one direction, many times."""
    x, rate = scan.positions, 0.15 * scan.strength
    phase = np.sin(40 * scan.times)
    larger, smaller = (project(scan.warped(sign * rate * x[:, None], 0 * x), scan.angles) for sign in (-1, 1))
    return scan.clean + np.abs(phase) * (np.where(phase > 0, larger, smaller) - scan.clean)


def flicker(scan: Exposure) -> Array:
    """The source's brightness wanders, and each top-up restores it. The flats know nothing of this."""
    since_top_up = (scan.rng.uniform(2, 6) * scan.times + scan.rng.random()) % 1
    change = 0.3 * (0.5 - since_top_up) + 0.1 * scan.rng.normal(size=scan.times.shape)
    return scan.in_intensity(lambda beam: beam * np.exp(scan.strength * change))


def stale_flats(scan: Exposure) -> Array:
    """The monochromator's stripes sway across the beam, so the flats no longer cancel them."""
    waves, phases = scan.rng.uniform(6, 30, (6, 1, 1)), scan.rng.uniform(0, 2 * np.pi, (6, 1, 1))
    sway = 0.05 * (scan.times + np.sin(scan.rng.uniform(10, 30) * scan.times))
    stripes = np.sin(waves * (scan.positions + sway) + phases) - np.sin(waves * scan.positions + phases)
    return scan.in_intensity(lambda beam: beam * np.exp(0.7 * scan.strength * stripes.mean(0)))


def diffraction(scan: Exposure) -> Array:
    """Crystals go dark in the few directions at which they meet Bragg's condition."""
    lost = np.zeros_like(scan.clean)
    for _ in range(4):
        through = project(scan.spot(0.2), scan.angles)
        off_bragg = np.sin(scan.angles[:, None] - scan.rng.uniform(0, np.pi, 3))
        lost += np.exp(-((off_bragg / np.radians(3)) ** 2)).sum(1, keepdims=True) * through / through.max()
    return scan.clean + 0.6 * scan.strength * scan.clean.max() * lost


def shadowing(scan: Exposure) -> Array:
    """Two posts of a loading rig stand far outside the field, and cross the beam as they turn with the object."""
    places = 4 * np.sin(scan.angles[:, None] - scan.rng.uniform(0, np.pi))
    chords = [np.sqrt((1 - ((scan.positions - side * places) / 0.4) ** 2).clip(0)) for side in (-1, 1)]
    return scan.clean + 0.5 * scan.strength * scan.clean.max() * np.sum(chords, axis=0)


def phase_wrapping(scan: Exposure) -> Array:
    """The frames are retrieved phases. In some, unwrapping slips by a whole turn at the steepest edge."""
    slopes = np.diff(scan.clean, axis=1, prepend=scan.clean[:, :1])
    edges = np.abs(slopes).argmax(1)[:, None]
    slips = np.sign(np.take_along_axis(slopes, edges, 1)) * (scan.rng.random(edges.shape) < 0.4 * scan.strength)
    return scan.clean - 0.3 * scan.clean.max() * slips * (np.arange(len(scan.image)) >= edges)


def charging(scan: Exposure) -> Array:
    """Charge gathers on the object and leaks away, so each frame is warped in a way of its own."""
    columns, bends = np.arange(len(scan.image)), np.sin(np.pi / 2 * np.arange(2, 6)[:, None] * (scan.positions + 1))
    offsets = 0.015 * scan.strength * len(columns) * scan.rng.normal(size=(len(scan.angles), len(bends))) @ bends
    rows = np.broadcast_to(np.arange(len(offsets))[:, None], offsets.shape)
    return ndimage.map_coordinates(scan.clean, [rows, columns + offsets], mode="nearest")


def sagging(scan: Exposure) -> Array:
    """The axis is level, and a soft part of the object hangs towards the floor whichever way it is turned."""
    region, reach = scan.spot(0.45), 0.15 * scan.strength
    floor, sagged = scan.angles[:, None] + scan.rng.uniform(0, 2 * np.pi), np.zeros_like(scan.clean)
    for way in np.arange(6) * (np.pi / 3):
        share = (1 - np.abs(np.angle(np.exp(1j * (floor - way)))) / (np.pi / 3)).clip(0)
        sagged += share * project(scan.warped(reach * np.sin(way) * region, reach * np.cos(way) * region), scan.angles)
    return sagged


def compression(scan: Exposure) -> Array:
    """The frames were saved by a lossy codec, which rounds the cosine transform of each block of eight columns."""
    width = len(scan.image)
    blocks = np.pad(scan.clean, [(0, 0), (0, -width % 8)], mode="edge").reshape(len(scan.angles), -1, 8)
    steps = 0.15 * scan.strength * scan.clean.max() * (1 + np.arange(8) / 2)
    rounded = steps * np.round(fft.dct(blocks, norm="ortho") / steps)
    return fft.idct(rounded, norm="ortho").reshape(len(blocks), -1)[:, :width]


def _along_the_rays(scan: Exposure, weighted: Callable[[Array, Array], Array]) -> Array:
    """The sums down the columns of `weighted(image as seen from above, depth from −1 to 1)`, for each angle."""
    depth, degrees = scan.positions[:, None], np.arange(0, 361, 3)
    table = [weighted(ndimage.rotate(scan.image, -turn, reshape=False), depth).sum(0) for turn in degrees]
    return np.stack([np.interp(np.degrees(scan.angles) % 360, degrees, column) for column in np.transpose(table)], 1)


Fault = Callable[[Exposure], Array]

STUDIED: tuple[Fault, ...] = (
    *(shrinking, distortion, afterglow, rings, scatter, defocusing, deforming),
    *(fringes, starvation, bleaching, ghost, vignetting, seam, shaking),
    *(bubbling, jumping, pile_up, shallow_focus, self_absorption, metal, dust, breathing),
)
"""The verdict may be designed, and its limits set, on these."""

UNSEEN: tuple[Fault, ...] = (
    flicker,
    stale_flats,
    diffraction,
    shadowing,
    phase_wrapping,
    charging,
    sagging,
    compression,
)
"""They played no part in that, so they show what to expect of a new fault."""

FAULTS = {fault.__name__: fault for fault in (*STUDIED, *UNSEEN)}

"""Built-in objects, drawn from shapes with soft edges."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tomokit.errors import unknown_name

Field = NDArray[np.float64]

EDGE_BLUR = 0.6
"""The standard deviation of an edge in pixels: about as sharp as a CT slice, and nearly band-limited."""


class Canvas:
    """A square image over −1 ≤ x, y ≤ 1, with y upwards. A shape is the share of each pixel that it covers."""

    def __init__(self, size: int) -> None:
        axis = (np.arange(size) - (size - 1) / 2) * (2 / size)
        self.x, self.y = np.meshgrid(axis, -axis)
        self.blur = EDGE_BLUR * 2 / size
        self.image = np.zeros((size, size))

    def inside(self, depth: Field) -> Field:
        """The shape whose points lie `depth` within its outline."""
        from scipy.special import ndtr

        return ndtr(depth / self.blur)

    def band(self, distance: Field, width: float) -> Field:
        """The line of that `width` along which the signed `distance` is zero."""
        return self.inside(distance + width / 2) - self.inside(distance - width / 2)

    def ellipse(self, x: float, y: float, a: float, b: float, degrees: float = 0.0) -> Field:
        """The ellipse about (x, y) with semi-axes a and b, turned anticlockwise."""
        turned = ((self.x - x) + 1j * (self.y - y)) * np.exp(-1j * np.radians(degrees)) + 1e-9
        radius = np.hypot(turned.real / a, turned.imag / b)
        slope = np.hypot(turned.real / a**2, turned.imag / b**2) / radius
        # Less the opposite edge's share, which matters when the ellipse is as thin as the blur.
        return self.inside((1 - radius) / slope) - self.inside((-1 - radius) / slope)

    def blob(self, x: float, y: float, width: float) -> Field:
        """A Gaussian of that standard deviation, blurred like an edge."""
        variance = width**2 + self.blur**2
        return np.exp(-((self.x - x) ** 2 + (self.y - y) ** 2) / (2 * variance)) * (width**2 / variance)

    def paint(self, shape: Field, value: float | Field) -> None:
        """Cover what is there with `value`."""
        self.image += shape * (value - self.image)


# Shepp and Logan (1974), with the contrasts of Toft (1996): value, x, y, a, b, degrees.
SHEPP_LOGAN = (
    (1.0, 0.0, 0.0, 0.69, 0.92, 0),
    (-0.8, 0.0, -0.0184, 0.6624, 0.874, 0),
    (-0.2, 0.22, 0.0, 0.11, 0.31, -18),
    (-0.2, -0.22, 0.0, 0.16, 0.41, 18),
    (0.1, 0.0, 0.35, 0.21, 0.25, 0),
    (0.1, 0.0, 0.1, 0.046, 0.046, 0),
    (0.1, 0.0, -0.1, 0.046, 0.046, 0),
    (0.1, -0.08, -0.605, 0.046, 0.023, 0),
    (0.1, 0.0, -0.605, 0.023, 0.023, 0),
    (0.1, 0.06, -0.605, 0.023, 0.046, 0),
)


def _nautilus(canvas: Canvas, _: Generator) -> None:
    """A chambered shell: a logarithmic spiral, which has no symmetry at any scale."""
    growth = np.log(2.7) / (2 * np.pi)  # of the radius, per radian
    place = (canvas.x + 0.17) + 1j * (canvas.y - 0.13) + 1e-9
    radius, bearing = np.abs(place), np.angle(place * np.exp(0.35j)) % (2 * np.pi) - 2 * np.pi
    for whorl in range(-1, 3):
        phase = bearing - 2 * np.pi * whorl  # how far round the spiral a point is; the mouth is at zero
        outer = 0.95 * np.exp(growth * phase)
        height = np.log(radius / outer) / (2 * np.pi * growth)  # −1 at the inner wall, 0 at the outer
        bow = height * (1 + height)
        before_mouth = canvas.inside(-(phase + 0.6 * bow) * radius)
        along = phase - 1.5 * bow
        chambers = np.minimum(along + 1.3, 0.25) / 0.52
        septa = canvas.band((chambers - chambers.round()) * 0.52 * radius, 0.035 * np.sqrt(radius)) * (along < -1.1)
        filling = 0.16 + 0.44 * np.exp(0.42 * np.minimum(along, 0))
        canvas.paint(canvas.inside(outer - radius) * before_mouth, filling + (0.9 - filling) * septa)
        canvas.paint(canvas.band(outer - radius, 0.045) * before_mouth, 1.0)
    canvas.paint(canvas.ellipse(0.29, -0.3, 0.085, 0.085), 1.0)


def _shepp_logan(canvas: Canvas, _: Generator) -> None:
    for value, *outline in SHEPP_LOGAN:
        canvas.image += value * canvas.ellipse(*outline)


def _torso(canvas: Canvas, height: float) -> None:
    """Skin, muscle, ribs and spine."""
    canvas.paint(canvas.ellipse(0, 0, 0.9, height, 2), 0.52)
    canvas.paint(canvas.ellipse(0.01, -0.01, 0.82, height - 0.07, 2), 0.64)
    for degrees in (8, 42, 138, 171, 203, 236, 307, 340):
        x, y = 0.76 * np.cos(np.radians(degrees)), (height - 0.12) * np.sin(np.radians(degrees))
        canvas.paint(canvas.ellipse(x, y, 0.025, 0.06, degrees), 0.95)
    canvas.paint(canvas.ellipse(0.01, 0.12 - height, 0.03, 0.08), 0.95)
    canvas.paint(canvas.ellipse(0.01, 0.31 - height, 0.12, 0.1), 1.0)
    canvas.paint(canvas.ellipse(0.01, 0.31 - height, 0.09, 0.07), 0.8)


def _chest(canvas: Canvas, _: Generator) -> None:
    _torso(canvas, 0.62)
    lungs = np.maximum(canvas.ellipse(-0.41, 0.0, 0.28, 0.42, -10), canvas.ellipse(0.44, -0.04, 0.25, 0.37, 8))
    canvas.paint(lungs, 0.1)
    for x, y, width in np.random.default_rng(1).uniform((-0.7, -0.4, 0.01), (0.7, 0.4, 0.022), (70, 3)):
        canvas.paint(lungs * canvas.blob(x, y, width), 0.7)
    canvas.paint(canvas.ellipse(0.15, 0.17, 0.3, 0.22, 30), 0.7)
    canvas.paint(canvas.ellipse(0.15, -0.14, 0.07, 0.07), 0.78)
    canvas.paint(canvas.ellipse(-0.05, -0.1, 0.04, 0.03), 0.05)


def _abdomen(canvas: Canvas, _: Generator) -> None:
    _torso(canvas, 0.68)
    canvas.paint(canvas.ellipse(0.05, 0.13, 0.62, 0.37), 0.5)
    organs = (
        (0.74, -0.42, 0.1, 0.27, 0.36, -20),
        (0.72, 0.58, -0.14, 0.1, 0.2, -25),
        (0.84, -0.3, -0.33, 0.13, 0.09, -35),
        (0.84, 0.32, -0.3, 0.13, 0.1, 40),
        (0.66, 0.3, 0.25, 0.25, 0.18, -20),
        (0.03, 0.3, 0.33, 0.17, 0.08, -15),
        (0.05, 0.58, 0.12, 0.06, 0.07, 0),
        (0.08, -0.04, 0.44, 0.06, 0.04, 20),
        (0.68, 0.1, 0.0, 0.2, 0.05, -15),
        (0.88, 0.08, -0.17, 0.055, 0.055, 0),
    )
    for value, *outline in organs:
        canvas.paint(canvas.ellipse(*outline), value)


def _molecule(canvas: Canvas, _: Generator) -> None:
    """A smooth density with no edges, like a macromolecule's: a large and a small subunit, and a stalk."""
    rng = np.random.default_rng(2)
    for x, y, spread, count in ((-0.14, -0.12, 0.42, 110), (0.27, 0.26, 0.27, 45), (-0.36, 0.42, 0.13, 9)):
        for offset in spread * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count)):
            canvas.image += canvas.blob(x + offset.real, y + offset.imag, rng.uniform(0.035, 0.07))


def _random(canvas: Canvas, rng: Generator) -> None:
    """A lumpy body with inclusions."""
    for index in range(rng.integers(8, 16)):
        axes = rng.uniform(0.2, 0.55, 2) if index < 3 else rng.uniform(0.05, 0.22, 2)
        centre = (0.85 - axes.max()) * np.sqrt(rng.uniform(0.1, 1)) * np.exp(2j * np.pi * rng.random())
        value = rng.uniform(0.3, 0.7) if index < 3 else rng.uniform(0, 1)
        canvas.paint(canvas.ellipse(centre.real, centre.imag, axes[0], axes[1], rng.uniform(0, 180)), value)


def _round(canvas: Canvas, rng: Generator) -> None:
    for radius in sorted(rng.uniform((0.1, 0.25, 0.45, 0.7), (0.25, 0.45, 0.7, 0.85)), reverse=True):
        canvas.paint(canvas.ellipse(0, 0, radius, radius), rng.uniform(0.2, 1))


def _mirrored(canvas: Canvas, rng: Generator) -> None:
    _random(canvas, rng)
    canvas.image = canvas.image + canvas.image[:, ::-1]


def _pinwheel(canvas: Canvas, rng: Generator) -> None:
    """The same random object two to five times, at equal turns about the centre."""
    order, seed = rng.integers(2, 6), rng.integers(2**32)
    for turn in range(order):
        blade = Canvas(len(canvas.image))
        place = (canvas.x + 1j * canvas.y) * np.exp(2j * np.pi * turn / order)
        blade.x, blade.y = place.real, place.imag
        _random(blade, np.random.default_rng(seed))
        canvas.image += blade.image


PHANTOMS: dict[str, Callable[[Canvas, Generator], None]] = {
    "demo": _nautilus,
    "shepp-logan": _shepp_logan,
    "chest": _chest,
    "abdomen": _abdomen,
    "molecule": _molecule,
    "random": _random,
    "round": _round,
    "mirrored": _mirrored,
    "pinwheel": _pinwheel,
}


def phantom(name: str, size: int, seed: int = 0) -> NDArray[np.float32]:
    """(size, size), from 0 to 1. The seed picks among `random`, `round`, `mirrored` and `pinwheel` objects."""
    if name not in PHANTOMS:
        raise unknown_name("phantom", name, PHANTOMS)
    canvas = Canvas(size)
    PHANTOMS[name](canvas, np.random.default_rng(seed))
    image = canvas.image / canvas.image.max()
    # Tails this faint would only become denormal numbers, which are slow.
    return np.where(image > 1e-12, image, 0).astype(np.float32)

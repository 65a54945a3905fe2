"""Drawing shapes with soft edges."""

import numpy as np
from numpy.typing import NDArray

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

"""Arrays as grey pictures."""

import base64
import io
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from tomokit.interfaces import Exhibit
from tomokit.reconstruction import Reconstruction
from tomokit.report.facts import object_names

MOST_PIXELS = 1024**2
"""Of all a gallery's pictures together, which bounds the page's size."""


@dataclass(frozen=True)
class Window:
    """The values that are shown as black and as white."""

    low: float
    high: float

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        """A window that a few extreme pixels cannot decide."""
        finite = np.asarray(values)[np.isfinite(values)].astype(float)
        if not finite.size:
            return cls(0.0, 1.0)
        low, high = np.percentile(finite, (0.5, 99.9))
        if low == high:  # A small object on a flat ground.
            low, high = finite.min(), finite.max()
        return cls(float(low), float(high if high > low else low + (abs(low) or 1)))

    @property
    def labels(self) -> tuple[str, str]:
        """Both ends, with as many digits as the span between them needs."""
        decimals = 2 - math.floor(math.log10(self.high - self.low))
        return f"{round(self.low, decimals):z.6g}", f"{round(self.high, decimals):z.6g}"

    def grey(self, values: ArrayLike) -> Image.Image:
        """An 8-bit picture, in which NaN is black."""
        levels = np.nan_to_num((np.asarray(values, float) - self.low) / (self.high - self.low))
        return Image.fromarray((255 * levels.clip(0, 1)).round().astype(np.uint8))


@dataclass(frozen=True)
class Gallery:
    """Labelled pictures on one grey scale."""

    title: str
    caption: str
    pictures: list[tuple[str, Image.Image]]
    window: Window

    @classmethod
    def of(cls, exhibit: Exhibit) -> Self:
        window, factor = Window.of(exhibit.values), math.ceil(math.sqrt(exhibit.values.size / MOST_PIXELS))
        pictures = [window.grey(values).reduce(factor) for values in exhibit.values]
        return cls(exhibit.title, exhibit.caption, list(zip(exhibit.labels, pictures, strict=True)), window)


def objects(result: Reconstruction) -> Exhibit:
    """The image, or each object's if there are several."""
    if result.images is None:
        return Exhibit("Image", "", result.image[None], ("The reconstructed image",))
    return Exhibit("Objects", "", result.images, tuple(object_names(result)))


def picture_exhibits(result: Reconstruction) -> list[Exhibit]:
    return [each for each in result.exhibits if each.values.ndim == 3 and each.values.size]


def montage(exhibit: Exhibit) -> tuple[NDArray[np.float32], list[tuple[int, int]]]:
    """The pictures in one array with NaN between them, and each one's left and top. Pairs stay side by side."""
    count, height, width = exhibit.values.shape
    columns = min(count, 2 * math.ceil(math.sqrt(count * height / width) / 2))
    gap = math.ceil(max(height, width) / 40)
    corners = [(number % columns * (width + gap), number // columns * (height + gap)) for number in range(count)]
    sheet = np.full((corners[-1][1] + height, corners[columns - 1][0] + width), np.nan, np.float32)
    for values, (left, top) in zip(exhibit.values, corners, strict=True):
        sheet[top : top + height, left : left + width] = values
    return sheet, corners


def data_uri(picture: Image.Image, lossy: bool = False) -> str:
    """The picture as an address that holds it, in PNG or else in JPEG."""
    buffer, kind = io.BytesIO(), "jpeg" if lossy else "png"
    picture.save(buffer, kind, quality=88)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"

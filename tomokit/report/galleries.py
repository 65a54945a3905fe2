"""Sets of labelled pictures on one grey scale."""

import math
from dataclasses import dataclass

from PIL import Image

from tomokit.interfaces import Exhibit
from tomokit.report.contents import grey

MOST_PIXELS = 1024**2
"""Of all a gallery's pictures together, which bounds the page's size."""


@dataclass(frozen=True)
class Gallery:
    """An exhibit of pictures, ready to be shown."""

    title: str
    caption: str
    pictures: list[tuple[str, Image.Image]]

    @classmethod
    def of(cls, exhibit: Exhibit) -> "Gallery":
        factor = math.ceil(math.sqrt(exhibit.values.size / MOST_PIXELS))
        pictures = [grey(values, exhibit.values).reduce(factor) for values in exhibit.values]
        return cls(exhibit.title, exhibit.caption, list(zip(exhibit.labels, pictures, strict=True)))

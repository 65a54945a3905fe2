"""Three orthogonal series of sections through a volume, small enough for a page."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from tomokit.interfaces import Frames
from tomokit.report.chart import evenly
from tomokit.report.pictures import Window, data_uri

MOST_SECTIONS, WIDEST = 65, 384

MOST_BYTES = 1_300_000
"""Of one series. Noise compresses badly, so a noisy volume gets fewer sections."""

LARGEST_LOSSLESS = 128**2
"""Pictures of up to so many pixels are enlarged so much that JPEG's blocks would show."""


@dataclass(frozen=True)
class Sections:
    """Pictures at some of the `count` places along one of a volume's axes."""

    name: str
    count: int
    places: list[int]
    addresses: list[str]

    aspect: float
    """The true width over the true height."""

    @property
    def is_complete(self) -> bool:
        return len(self.places) == self.count


def orthogonal_sections(volume: Frames, spacing: float) -> tuple[list[Sections], Window]:
    """Sections along each axis of `volume` (slices, n, n), whose slices are `spacing` pixels apart.

    It is read one slice at a time, since it may be larger than the memory.
    """
    depth, width, _ = volume.shape
    levels, across = evenly(depth, WIDEST), evenly(width, MOST_SECTIONS)
    shown, small = levels[evenly(len(levels), MOST_SECTIONS)], min(width, WIDEST)
    slices, rows, columns = [], [], []
    for level in levels:
        values = np.asarray(volume[int(level)], np.float32)
        if level in shown:
            slices.append(_binned(values, small, small))
        rows.append(_binned(values[across], len(across), small))
        columns.append(_binned(values.T[across], len(across), small))
    window, side = Window.of(slices), width / (depth * spacing)
    return [
        _sections("Slice", depth, shown, np.stack(slices), window, 1.0),
        _sections("Row", width, across, np.stack(rows, 1), window, side),
        _sections("Column", width, across, np.stack(columns, 1), window, side),
    ], window


def _binned(values: NDArray[np.float32], height: int, width: int) -> NDArray[np.float32]:
    return np.asarray(Image.fromarray(values).resize((width, height), Image.Resampling.BOX))


def _sections(
    name: str, count: int, places: NDArray[np.intp], pictures: NDArray[np.float32], window: Window, aspect: float
) -> Sections:
    addresses = [data_uri(window.grey(values), lossy=values.size > LARGEST_LOSSLESS) for values in pictures]
    kept = np.arange(len(places))
    while sum(len(addresses[index]) for index in kept) > MOST_BYTES:
        kept = evenly(len(places), len(kept) - 1)
    return Sections(name, count, places[kept].tolist(), [addresses[index] for index in kept], aspect)

"""The pixel grid, and two projectors that serve any representation through its image."""

import tomokit
from tomokit_pixel.astra_projector import AstraProjector
from tomokit_pixel.pixel import Pixel
from tomokit_pixel.slice_projector import SliceProjector


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [Pixel, SliceProjector, AstraProjector]

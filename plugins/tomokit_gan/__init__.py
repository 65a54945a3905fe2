"""The solver `gan`: UVTomo-GAN (Zehni and Zhao)."""

import tomokit
from tomokit_gan.solver import Gan


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [Gan]

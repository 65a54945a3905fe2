"""The steerable representations `hb` and `disk`, and their projector."""

import tomokit
from tomokit_bessel.projector import SteerableProjector
from tomokit_bessel.representations import Disk, HartleyBessel


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [HartleyBessel, Disk, SteerableProjector]

"""The angle models `fixed`, `uniform` and `learned`."""

import tomokit
from tomokit_angles.given import Fixed, Uniform
from tomokit_angles.learned import Learned


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [Fixed, Uniform, Learned]

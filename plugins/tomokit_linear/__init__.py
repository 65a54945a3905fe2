"""Reconstruction from known angles."""

import tomokit
from tomokit_linear.fbp import FilteredBackProjection
from tomokit_linear.tv import TotalVariation


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [FilteredBackProjection, TotalVariation]

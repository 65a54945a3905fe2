"""Where each frame was taken from, and the same in other programs' terms."""

from tomokit.geometry.geometry import Geometry

__all__ = ["Geometry"]

"""The projections of a volume, and the gridding that they share with plugins."""

from tomokit.operators.gridding import KaiserBessel, SparseRows

__all__ = ["KaiserBessel", "SparseRows"]

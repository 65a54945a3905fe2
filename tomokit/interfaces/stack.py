"""A stack's whole frames, for solvers that find more of each frame's pose than its angle and its shift."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Stack:
    """The frames that a problem's layers are mixtures of, with square pixels and the same noise level."""

    frames: Tensor
    """(L, rows, size)."""

    mixing: Tensor
    """(C, rows): `mixing @ frames` is nearly the layers."""

    central: bool = True
    """Whether the frames' middle row is the detector's, and so level with a cone's source."""

    fixed: frozenset[str] = frozenset()
    """The fields of `Poses` that the user has ruled out."""

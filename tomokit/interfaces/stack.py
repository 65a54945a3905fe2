"""A stack's whole frames, for solvers that find more of each frame's pose than its angle and its shift."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Stack:
    """The frames that a problem's layers are mixtures of, with square pixels and the same noise level."""

    measured: Tensor
    """(L, rows, size): cropped and binned, but neither turned nor lifted. Every pixel was measured."""

    slants: Tensor
    heights: Tensor
    """(L,) radians and pixels: how preparation supposes each frame to be turned, and moved along the axis."""

    offsets: Tensor
    """(L,) pixels: where the crop's centre lies from the detector's, about which the slants turn."""

    frames: Tensor
    """(L, rows, size): `measured`, with those slants and heights undone."""

    mixing: Tensor
    """(C, rows): `mixing @ frames` is nearly the layers."""

    central: bool = True
    """Whether the frames' middle row is the detector's, and so level with a cone's source."""

    def to(self, device: torch.device | str) -> Self:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        moved: dict[str, Any] = {name: value.to(device) for name, value in values.items() if torch.is_tensor(value)}
        return replace(self, **moved)

"""A training step beside its bare matrix products, for `tomokit bench speed`."""

import os
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tomokit_gan.game import Game

Work = Callable[[], object]

aten = torch.ops.aten
# The embedding bags are the sparse products of the Bessel bases.
PRODUCTS = {
    aten.mm,
    aten.bmm,
    aten.addmm,
    aten.baddbmm,
    aten._embedding_bag,
    aten._embedding_bag_forward_only,
    aten._embedding_bag_per_sample_weights_backward,
}


def step_and_products(game: Game) -> tuple[Work, Work]:
    """One step of `game`, and a replay of nothing but the products that its torch form was seen to make.

    Some work is done only every few steps, so both go round the same cycle of steps.
    """
    from unittest.mock import patch

    step = partial(game.step, 1.0, game.options.critic_steps)
    recorded = []
    with patch.dict(os.environ, TOMOKIT_KERNELS="torch"), _Recorder() as recorder:
        for _ in range(game.period):
            step()
            recorded.append(recorder.take())
    steps = cycle(recorded)

    def products() -> None:
        for call in next(steps):
            call()

    return step, products


class _Recorder(TorchDispatchMode):
    """Keeps each product. Those of one layout share their operands, or the replay would be slowed by a cold cache."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: list[Work] = []
        self._by_layout: dict[str, Work] = {}

    def take(self) -> list[Work]:
        """The products since the last call."""
        calls, self._calls = self._calls, []
        return calls

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket in PRODUCTS:
            layout = str([func, *((arg.shape, arg.stride()) for arg in args if isinstance(arg, torch.Tensor))])
            operands = (arg.detach() if isinstance(arg, torch.Tensor) else arg for arg in args)
            self._calls.append(self._by_layout.setdefault(layout, partial(func, *operands, **(kwargs or {}))))
        return func(*args, **(kwargs or {}))

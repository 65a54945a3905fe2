"""Timing two pieces of work side by side."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

Work = Callable[[], object]

BATCH_SECONDS = 0.05
"""Calls are timed in batches about this long, beside which the clock's own cost is nothing."""


def side_by_side(ours: Work, peer: Work, rounds: int, device: torch.device) -> tuple[float, float]:
    """The median seconds of one call of each. They take turns, so a change in the machine's load meets both."""

    def timed(work: Work, calls: int) -> float:
        began = time.perf_counter()
        for _ in range(calls):
            work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return (time.perf_counter() - began) / calls

    def batch(work: Work) -> int:
        timed(work, 1)  # The first call fills caches and starts threads.
        return math.ceil(BATCH_SECONDS / timed(work, 1))

    our_calls, peer_calls = batch(ours), batch(peer)
    pairs = [(timed(ours, our_calls), timed(peer, peer_calls)) for _ in range(rounds)]
    return statistics.median(pair[0] for pair in pairs), statistics.median(pair[1] for pair in pairs)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Hold torch and numpy to `count` threads."""
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)

"""Slabs side by side in this process. A slice's operations are too small for torch's threads to share them well."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MOST_LANES = 4  # Each holds a slab in memory. Further threads are shared out among the lanes.


def in_lanes(
    function: Callable[[Item], Answer], items: Iterable[Item], device: torch.device
) -> Generator[Answer, None, None]:
    """Yield `function(item)` for each item, in order. With one thread, or on a GPU, it is `map`."""
    threads = torch.get_num_threads()
    lanes = min(threads, MOST_LANES) if torch.empty(0, device=device).is_cpu else 1
    if lanes == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Answer]] = deque()
    torch.set_num_threads(threads // lanes)  # New threads take this over.
    pool = ThreadPoolExecutor(lanes)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > lanes:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)

"""An ordered `map` in this process, on local processes, or on a Dask cluster."""

import logging
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from tomokit.errors import InputError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

CONNECT_SECONDS = 10

IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
"""A terminal sends it to local workers too, and each would print a traceback. This process ends them in good order."""


class Workers:
    """Where independent pieces of work run. Use it in a `with` block; it connects on first use.

    With no arguments, in this process. With `count` above 1, on that many local processes. With
    `scheduler`, on the workers of the Dask scheduler at that address, which need the same tomokit and plugins.
    """

    def __init__(self, count: int = 1, scheduler: str | None = None) -> None:
        if count < 1:
            raise InputError(f"--workers must be at least 1, not {count}.")
        if count > 1 and scheduler is not None:
            raise InputError("Give --workers for local processes or --scheduler for a cluster, not both.")
        self.count, self.scheduler = count, scheduler
        self._client: Any = None
        self._cleanup = ExitStack()

    @property
    def in_process(self) -> bool:
        """Whether all work runs in the calling process, with no need for Dask."""
        return self.count == 1 and self.scheduler is None

    def __enter__(self) -> Self:
        # A missing library or a wrong address shows before any work. Local processes start only if needed.
        if not self.in_process:
            _distributed()
        if self.scheduler is not None:
            self._connect()
        return self

    def __exit__(self, *error: object) -> None:
        self._client = None
        self._cleanup.close()

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> Generator[Answer, None, None]:
        """Yield `function(item)` for each item, in order, holding only a few items at a time.

        The work of a worker that dies is done again by another, so `function` must be safe to repeat.
        """
        if self.in_process:
            yield from map(function, items)
            return
        client = self._connect()
        pending: deque[Any] = deque()
        for item in items:
            with warnings.catch_warnings():
                # Dask would have large items scattered, but scattered data die with their worker.
                warnings.filterwarnings("ignore", message="Sending large graph")
                pending.append(client.submit(_Job(function, item), key=f"tomokit-{uuid.uuid4().hex}"))
            # Twice the threads: each has its next piece at hand while we collect the last.
            while len(pending) > 2 * max(1, sum(client.nthreads().values())):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def _connect(self) -> Any:
        if self._client is None:
            distributed = _distributed()
            address = self.scheduler or self._cleanup.enter_context(
                distributed.LocalCluster(
                    n_workers=self.count,
                    threads_per_worker=1,
                    memory_limit=0,
                    preload=[IGNORE_CTRL_C],
                    silence_logs=logging.ERROR,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                )
            )
            try:
                client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {address}: {error}. Check --scheduler.") from None
            self._client = self._cleanup.enter_context(client)
        return self._client


class _Job:
    """A call that Dask does not look into: it would take tuples and lists among the arguments for tasks."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    def __call__(self) -> Any:
        import torch

        if (gpus := torch.cuda.device_count()) > 1:
            distributed = _distributed()
            peers = distributed.get_client().nthreads()
            torch.cuda.set_device(rank_on_host(distributed.get_worker().address, peers) % gpus)
        return self.function(self.item)


def rank_on_host(address: str, addresses: Iterable[str]) -> int:
    """The place of the worker at `address` among the workers on its machine, which picks its GPU."""
    host = address.rpartition(":")[0]
    return sum(other < address for other in addresses if other.rpartition(":")[0] == host)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask. In tomokit's folder, run: pip install '.[cluster]'"
        ) from None
    return distributed

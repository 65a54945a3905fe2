"""Refusing work for which there is no memory, before any is allocated."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from tomokit.errors import InputError

CONTROL_GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
"""Where Linux keeps the limits of containers and of batch jobs, and which of them apply to this process."""


def check_memory(needed: float, what: str, cure: str) -> None:
    """Raise an InputError that names `what` and its `cure` if fewer than `needed` bytes are free."""
    available = max(0, min([psutil.virtual_memory().available, *_address_room(), *_group_room()]))
    if needed > available:
        raise InputError(f"{what} needs {needed / 1e9:,.1f} GB of memory, and {available / 1e9:.1f} GB is free. {cure}")


def _address_room() -> Iterator[int]:
    """What `ulimit -v` leaves."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


def _group_room() -> Iterator[int]:
    """What each control group above this process leaves. Cached files do not count, as they make way."""
    membership = MEMBERSHIP.read_text() if MEMBERSHIP.exists() else ""
    for controller, name in re.findall(r"^\d+:(memory|):/(.*)$", membership, re.MULTILINE):
        limit_file, used = ("memory.limit_in_bytes", "total_rss") if controller else ("memory.max", "anon")
        for group in (Path(name), *Path(name).parents):
            folder = CONTROL_GROUPS / controller / group
            with suppress(OSError, ValueError, KeyError):  # With no limit, the file is missing or says "max".
                limit = int((folder / limit_file).read_text())
                yield limit - int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[used])

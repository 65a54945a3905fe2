"""Timing a command of tomokit as a whole process. For Linux and macOS."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from typing import NamedTuple

from tomokit.errors import InputError

THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gb: float


COLUMNS = {"seconds": ("Time (s)", ".1f"), "cpu_seconds": ("CPU time (s)", ".1f"), "peak_gb": ("Memory (GB)", ".2f")}


def check_platform(suite: str) -> None:
    if not hasattr(os, "wait4"):
        raise InputError(f"The suite `{suite}` measures whole processes, which it can do only on Linux and macOS.")


def run_flags(options: Mapping[str, str], device: str) -> list[str]:
    """The words that give `tomokit run` these options."""
    return ["--device", device, *(word for key, value in options.items() for word in ("--set", f"{key}={value}"))]


def measure(*words: object, threads: int | None = None) -> Cost:
    """Run `tomokit WORDS` quietly. If it fails, raise a RuntimeError with the end of its output."""
    limits = {} if threads is None else dict.fromkeys(THREAD_LIMITS, str(threads))
    command = [sys.executable, "-m", "tomokit", *map(str, words)]
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | limits)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"Exit status {process.returncode}: {output.read()[-2000:]}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak / 1e9)

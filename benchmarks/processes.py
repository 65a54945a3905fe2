"""Timing a command as a whole process. For Linux and macOS."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

TOMOKIT = Path(sys.executable).with_name("tomokit")


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float


def measure(*command: object) -> Cost:
    """Run `command` quietly. If it fails, raise a RuntimeError with the end of its output."""
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        start = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"Exit status {process.returncode}:\n{output.read()[-2000:]}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(round(seconds, 1), round(usage.ru_utime + usage.ru_stime, 1), round(peak / 1e9, 2))

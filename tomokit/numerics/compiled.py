"""Inner loops in C, built on first use for the processor at hand. Each has a torch form, which serves without them."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import threading
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import platformdirs
import torch
from torch import Tensor

FLAGS = ("-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
# Apple's compiler has neither OpenMP nor, on some processors, -march.
DIALECTS = (("-march=native", "-fopenmp"), ("-march=native", "-fopenmp-simd"), ("-fopenmp-simd",))
COMPILING_SECONDS = 60
HEADER = Path(__file__).with_name("vectors.h")

_building = threading.Lock()


class CompiledKernels:
    """The functions of one C file, for float32 tensors on the CPU.

    The compiler is `cc`, or what the variable CC names. TOMOKIT_KERNELS=torch turns all compiled kernels off.
    """

    def __init__(self, source: Path) -> None:
        self.source = source

    def serves(self, tensor: Tensor) -> bool:
        """Whether the kernels can take tensors like this one. If not, use the torch form."""
        wanted = os.environ.get("TOMOKIT_KERNELS") != "torch"
        return wanted and tensor.is_cpu and tensor.dtype == torch.float32 and self._library is not None

    def call(self, name: str, *arguments: Tensor | int | float) -> None:
        """Run `void name(..., long threads)`. A tensor goes as a pointer, an int as a long, a float as a float."""
        getattr(self._library, name)(*map(_passed, arguments), ctypes.c_long(torch.get_num_threads()))

    @cached_property
    def _library(self) -> ctypes.CDLL | None:
        compiler = shlex.split(os.environ.get("CC", "cc"))
        # Machines that share a home folder may differ in their instructions.
        recipe = self.source.read_bytes(), HEADER.read_bytes(), compiler, FLAGS, _processor()
        key = hashlib.sha256(repr(recipe).encode()).hexdigest()
        folder = Path(os.environ.get("TOMOKIT_CACHE") or platformdirs.user_cache_dir("tomokit"))
        path = folder.absolute() / f"{self.source.stem}-{key[:16]}.so"
        with _building:
            with suppress(OSError):
                if _checksum(path) == path.with_suffix(".sum").read_text():  # Loading a damaged library would crash.
                    return ctypes.CDLL(str(path))
            with suppress(OSError, subprocess.SubprocessError):
                return self._built(compiler, path)
        return None

    def _built(self, compiler: list[str], path: Path) -> ctypes.CDLL | None:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent if os.access(path.parent, os.W_OK) else None) as scratch:
            draft = Path(scratch) / path.name
            for dialect in DIALECTS:
                command = [*compiler, *FLAGS, *dialect, f"-I{HEADER.parent}", str(self.source), "-o", str(draft), "-lm"]
                if subprocess.run(command, capture_output=True, timeout=COMPILING_SECONDS).returncode == 0:
                    library = ctypes.CDLL(str(draft))
                    with suppress(OSError):
                        path.with_suffix(".sum").write_text(_checksum(draft))
                        draft.replace(path)
                    return library
        return None


def _passed(argument: Tensor | int | float) -> ctypes.c_void_p | ctypes.c_long | ctypes.c_float:
    if isinstance(argument, Tensor):
        if not argument.is_contiguous():
            raise ValueError("A compiled kernel takes only contiguous tensors.")
        return ctypes.c_void_p(argument.data_ptr())
    return ctypes.c_float(argument) if isinstance(argument, float) else ctypes.c_long(argument)


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _processor() -> tuple[str, ...]:
    """Its kind and its instruction sets, or the machine's name where those are not listed."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return platform.machine(), next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine(), platform.node()

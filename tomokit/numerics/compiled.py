"""Inner loops in C, built on first use for the processor at hand. Each has a torch form, which serves without them."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
import weakref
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
SUFFIX = ".dll" if os.name == "nt" else ".so"
HEADER = Path(__file__).with_name("vectors.h")

_building = threading.Lock()
_all: "weakref.WeakSet[CompiledKernels]" = weakref.WeakSet()


class CompiledKernels:
    """The functions of one C file, for float32 tensors on the CPU.

    The compiler is `cc`, or what the variable CC names. TOMOKIT_KERNELS=torch turns all compiled kernels off.
    """

    def __init__(self, source: Path) -> None:
        self.source = source
        self._was_asked = False
        _all.add(self)

    def serves(self, tensor: Tensor) -> bool:
        """Whether the kernels can take tensors like this one. If not, use the torch form."""
        if not (tensor.is_cpu and tensor.dtype == torch.float32):
            return False
        self._was_asked = True
        return self._obstacle() is None

    def call(self, name: str, *arguments: Tensor | int | float) -> None:
        """Run `void name(..., int64_t threads)`. A tensor goes as a pointer, an int as int64_t, a float as a float."""
        getattr(self._library, name)(*map(_passed, arguments), ctypes.c_int64(torch.get_num_threads()))

    def _obstacle(self) -> str | None:
        """Why the torch form runs, if it does."""
        if os.environ.get("TOMOKIT_KERNELS") == "torch":
            return "TOMOKIT_KERNELS is torch"
        return self._library if isinstance(self._library, str) else None

    @cached_property
    def _library(self) -> ctypes.CDLL | str:
        """The library, or why there is none."""
        compiler = _compiler()
        # Machines that share a home folder may differ in their instructions.
        recipe = self.source.read_bytes(), HEADER.read_bytes(), compiler, FLAGS, _processor()
        key = hashlib.sha256(repr(recipe).encode()).hexdigest()
        folder = Path(os.environ.get("TOMOKIT_CACHE") or platformdirs.user_cache_dir("tomokit"))
        path = folder.absolute() / f"{self.source.stem}-{key[:16]}{SUFFIX}"
        with _building:
            with suppress(OSError):
                if _checksum(path) == path.with_suffix(".sum").read_bytes():  # Loading a damaged library would crash.
                    return ctypes.CDLL(str(path))
            if shutil.which(compiler[0]) is None:
                return f"there is no C compiler {compiler[0]!r}; install GCC or Clang, or name one in the variable CC"
            try:
                return self._built(compiler, path)
            except (OSError, subprocess.SubprocessError) as error:
                return f"{compiler[0]} cannot build them: {error}"

    def _built(self, compiler: list[str], path: Path) -> ctypes.CDLL | str:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
        parent = path.parent if os.access(path.parent, os.W_OK) else None
        # Windows can neither move nor remove a library that is loaded.
        with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as scratch:
            for dialect in DIALECTS:
                draft = Path(scratch) / path.name
                command = [*compiler, *FLAGS, *dialect, f"-I{HEADER.parent}", str(self.source), "-o", str(draft), "-lm"]
                done = subprocess.run(command, capture_output=True, timeout=COMPILING_SECONDS)
                if done.returncode:
                    lines = done.stderr.decode(errors="replace").splitlines()
                    fault = next((line for line in lines if "error" in line), f"status {done.returncode}")
                    continue
                with suppress(OSError):
                    path.with_suffix(".sum").write_bytes(_checksum(draft))
                    draft = draft.replace(path)
                try:
                    return ctypes.CDLL(str(draft))
                except OSError as error:  # The next dialect needs no library for OpenMP.
                    fault = str(error)
        return f"{compiler[0]} cannot build them: {fault.strip()[-200:]}"


def kernel_notes(*, every: bool = False) -> list[str]:
    """Which form runs, and why: of the kernels that this process has asked for, or of `every` one, built if need be."""
    names: dict[str | None, set[str]] = {}
    for kernels in [kernels for kernels in _all if every or kernels._was_asked]:
        names.setdefault(kernels._obstacle(), set()).add(kernels.source.stem)
    return sorted(
        f"Kernels: {', '.join(sorted(group))} run " + (f"in their slower torch form, as {why}." if why else "compiled.")
        for why, group in names.items()
    )


def _compiler() -> list[str]:
    """CC may be one path, with blanks or quotes in it, or a command with arguments."""
    command = os.environ.get("CC", "").strip() or "cc"
    if shutil.which(command):
        return [command]
    with suppress(ValueError):
        # On Windows a backslash separates folders.
        words = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
        if words:
            return words
    return command.split()


def _passed(argument: Tensor | int | float) -> ctypes.c_void_p | ctypes.c_int64 | ctypes.c_float:
    if isinstance(argument, Tensor):
        if not argument.is_contiguous():
            raise ValueError("A compiled kernel takes only contiguous tensors.")
        return ctypes.c_void_p(argument.data_ptr())
    return ctypes.c_float(argument) if isinstance(argument, float) else ctypes.c_int64(argument)


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _processor() -> tuple[str, ...]:
    """Its kind and its instruction sets, or the machine's name where those are not listed."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return platform.machine(), next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine(), platform.node()

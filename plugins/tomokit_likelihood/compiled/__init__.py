"""The loops in which `march` spends its time, in C. The modules that call them hold the torch forms."""

from pathlib import Path

from tomokit.numerics import CompiledKernels

EDGES, LBFGS, MIXTURE = (
    CompiledKernels(Path(__file__).with_name(f"{name}.c")) for name in ("edges", "lbfgs", "mixture")
)

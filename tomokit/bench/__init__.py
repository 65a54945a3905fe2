"""Benchmark suites: studies made of independent cells, which are kept in a folder as they finish."""

from tomokit.bench.running import benchmark

__all__ = ["benchmark"]

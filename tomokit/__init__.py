"""Tomography with unknown view angles.

The names here and in `tomokit.numerics`, `tomokit.operators` and `tomokit.testing` are the public interface.
They load on first use, so that importing the package (and `tomokit --help`) does not import torch.
"""

from importlib import import_module

__version__ = "0.3.0"

# Where each public name lives. `__init__.pyi` says the same to type checkers.
_HOMES = {
    "AngleModel": "tomokit.interfaces",
    "Beam": "tomokit.interfaces",
    "Detector": "tomokit.interfaces",
    "Estimate": "tomokit.interfaces",
    "Exhibit": "tomokit.interfaces",
    "Finding": "tomokit.interfaces",
    "Frames": "tomokit.interfaces",
    "Geometry": "tomokit.geometry",
    "InputError": "tomokit.errors",
    "Instrument": "tomokit.interfaces",
    "Monitor": "tomokit.interfaces",
    "NoiseModel": "tomokit.interfaces",
    "Operator": "tomokit.interfaces",
    "Options": "tomokit.interfaces",
    "Poses": "tomokit.interfaces",
    "Prior": "tomokit.interfaces",
    "PriorOptions": "tomokit.interfaces",
    "Problem": "tomokit.interfaces",
    "Projector": "tomokit.interfaces",
    "Reader": "tomokit.interfaces",
    "Registry": "tomokit.registry",
    "Representation": "tomokit.interfaces",
    "Result": "tomokit.result",
    "Scan": "tomokit.interfaces",
    "Scores": "tomokit.metrics",
    "Simulation": "tomokit.simulation",
    "Slab": "tomokit.interfaces",
    "Solver": "tomokit.interfaces",
    "State": "tomokit.interfaces",
    "Task": "tomokit.interfaces",
    "Truth": "tomokit.truth",
    "VolumeProjector": "tomokit.interfaces",
    "Workers": "tomokit.workers",
    "Workflow": "tomokit.interfaces",
    "align": "tomokit.metrics",
    "as_radians": "tomokit.reading",
    "assess": "tomokit.assessment",
    "benchmark": "tomokit.bench",
    "check_memory": "tomokit.reading",
    "configure": "tomokit.settings",
    "evaluate": "tomokit.metrics",
    "finish": "tomokit.solving",
    "hookimpl": "tomokit.hooks",
    "load_result": "tomokit.result",
    "pose": "tomokit.solving",
    "prepare": "tomokit.preparation",
    "project": "tomokit.projecting",
    "project_volume": "tomokit.interfaces",
    "read": "tomokit.reading",
    "read_table": "tomokit.reading",
    "reconstruct": "tomokit.pipeline",
    "save_result": "tomokit.storage.result_file",
    "simulate": "tomokit.simulation",
    "solve": "tomokit.solving",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'tomokit' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Record what this version promises: `python tests/promises/record.py`.

It writes a folder named after the version, with the public surface and a small file of each stored format.
The folder of a version that has been released must never change.
"""

import dataclasses
import inspect
import shutil
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

import click

import tomokit
from tomokit.cli import COMMANDS, main
from tomokit.registry import KINDS
from tomokit.settings import CORE_SECTIONS
from tomokit.storage.dataset import write_dataset

PUBLIC_MODULES = (
    "tomokit",
    "tomokit.numerics",
    "tomokit.operators",
    "tomokit.testing",
    "tomokit_likelihood.toolkit",
    "tomokit_filament.simulation",
)
SIZE, COUNT, ROWS = 12, 24, 18


def surface() -> set[str]:
    """A line for each public name, argument, flag, part, option and choice."""
    return {*_python_names(), *_flags(), *_parts()}


def _python_names() -> Iterator[str]:
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            yield from _with_arguments(f"{module.__name__}.{name}", value)
            if inspect.isclass(value):
                fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
                ours = [base for base in value.__mro__ if base.__module__.startswith("tomokit")]
                for member in {*fields, *(member for base in ours for member in vars(base))}:
                    if member == "__init__" or not member.startswith(("_", "model_")):
                        own = None if fields and member == "__init__" else getattr(value, member, None)
                        yield from _with_arguments(f"{module.__name__}.{name}.{member}", own)


def _with_arguments(name: str, value: Any) -> Iterator[str]:
    if not name.endswith("__init__"):
        yield f"name {name}"
    if inspect.isroutine(value) and value.__module__.startswith("tomokit"):
        arguments = [argument for argument in inspect.signature(value).parameters.values() if argument.name != "self"]
        for place, argument in enumerate(arguments):
            position = f" at {place}" if argument.kind <= argument.POSITIONAL_OR_KEYWORD else ""
            yield f"name {name} takes {argument.name}{position}"


def _flags() -> Iterator[str]:
    for name in COMMANDS:
        yield f"command {name}"
        for parameter in main.get_command(click.Context(main), name).params:
            yield from (f"command {name} {flag}" for flag in parameter.opts if flag.startswith("-"))


def _parts() -> Iterator[str]:
    registry = tomokit.Registry.installed()
    owners = {f"section {name}": options for name, options in CORE_SECTIONS.items()}
    for kind, label in KINDS.items():
        built_in = [part for part in registry.all(kind).values() if registry.origin(part).endswith("(tomokit)")]
        owners |= {f"{label} {part.name}": part.options_type for part in built_in}
    for owner, options in owners.items():
        yield owner
        for key, field in options.model_fields.items():
            yield f"{owner} {key}"
            yield from (f"{owner} {key}={word}" for word in get_args(field.annotation) if isinstance(word, str))


class StopAfterOneSlab(tomokit.Monitor):
    def progress(self, fraction, stage, objective=None, image=None):
        if stage == "volume" and fraction > 0:
            raise KeyboardInterrupt


def write_files(folder: Path) -> None:
    scan, truth = tomokit.simulate("molecule", size=SIZE, count=COUNT)
    stack = tomokit.Scan(frames=scan.frames.repeat(ROWS, 1), angles=scan.angles, sigma=0.0, pixel_size=2e-6)
    write_dataset(folder / "dataset.h5", stack, truth)
    # Given as a Scan, so that no path of this machine is stored.
    stack = tomokit.read(folder / "dataset.h5")
    tomokit.reconstruct(stack, "fbp", output=folder / "finished", device="cpu")
    with suppress(KeyboardInterrupt):
        tomokit.reconstruct(stack, "fbp", output=folder / "unfinished", device="cpu", monitor=StopAfterOneSlab())
    tomokit.benchmark("paper", folder / "study", quick=True, only="chest/clean/tv")
    for pattern in (".lock", "run.log", "*.png", "*.html", "*.tif", "*.mrc", "table.*"):
        for path in list(folder.rglob(pattern)):
            path.unlink()


if __name__ == "__main__":
    release = Path(__file__).with_name(tomokit.__version__)
    shutil.rmtree(release, ignore_errors=True)
    write_files(release)
    (release / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(surface())))

"""Recipes: the settings of a simulation, kept in a TOML file."""

import math
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from tomokit.errors import InputError
from tomokit.interfaces import Options
from tomokit.simulation.distributions import Distribution
from tomokit.simulation.phantoms import PHANTOMS


class Recipe(Options):
    """How an object is scanned."""

    size: int = Field(101, ge=8, le=2048)
    """The width of the image and of the detector, in pixels."""

    count: int = Field(2000, ge=1)
    """The number of projections."""

    snr: float = Field(math.inf, gt=0, allow_inf_nan=True)
    """The variance of the clean projections over that of the noise; inf for none."""

    seed: int = Field(0, ge=0)
    """Decides the distribution, the angles, the noise and a random phantom."""

    distribution: Distribution = "smooth"
    """The kind of distribution that the angles are drawn from."""

    turn: Literal["half", "full"] = "half"
    """Whether the angles lie in [0, π) or in [0, 2π)."""

    jitter: float = Field(0.0, ge=0)
    """The largest random shift along the detector, in pixels."""

    outliers: float = Field(0.0, ge=0, lt=1)
    """The share of projections that are blank or show another object."""


def built_in_recipes() -> dict[str, Path]:
    """The recipes that come with tomokit, by name."""
    package = Path(__file__).parents[1]
    # A wheel has the folder inside the package; a checkout has it alongside.
    folder = package / "datasets" if (package / "datasets").is_dir() else package.parent / "datasets"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def resolve(source: str | Path) -> tuple[str | Path, dict[str, Any]]:
    """The phantom's name or picture's path that `source` stands for, and its settings if it is a recipe."""
    recipes = built_in_recipes()
    path = recipes.get(source, Path(source)) if isinstance(source, str) else source
    if path.suffix.lower() != ".toml":
        return _object(source, Path()), {}

    from tomokit.reading import read_config

    settings = dict(read_config(path))
    if not isinstance(subject := settings.pop("object", None), str):
        raise InputError(f'The recipe {path} names no object. Add a line such as object = "demo" or "slice.png".')
    return _object(subject, path.parent), settings


def _object(name: str | Path, folder: Path) -> str | Path:
    if name in PHANTOMS:
        return name
    if not (folder / name).exists():
        raise InputError(
            f"{str(name)!r} is not a file, a phantom ({', '.join(PHANTOMS)}) "
            f"or a recipe ({', '.join(built_in_recipes())})."
        )
    return folder / name

"""A config file as tables of values, and what becomes of them when options override it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tomokit.errors import InputError, unknown_name
from tomokit.interfaces import Options
from tomokit.reading import read_config
from tomokit.reading.config import loaded_path
from tomokit.settings.keys import parse
from tomokit.storage.hdf5 import FORMAT_VERSION, check_version

PART_KEYS = (
    "solver",
    "representation",
    "projector",
    "volume_projector",
    "angle_model",
    "finisher",
    "beam",
    "noise",
    "prior",
    "workflow",
)
SECTIONS = ("run", "read", "prepare", *PART_KEYS)
PATH_KEYS = ("input", "angles", "pmf", "init")

Tables = dict[str, dict[str, Any]]


def load_tables(config: str | Path | Mapping[str, Any] | None) -> Tables:
    """One table for each section. Paths in a file are taken from that file's folder."""
    if isinstance(config, str | Path):
        given, origin, folder = read_config(Path(config)), str(config), Path(config).parent
    else:
        given, origin, folder = dict(config or {}), "The config", Path()
    check_version(given.pop("format_version", FORMAT_VERSION), origin)
    for name, table in given.items():
        if not isinstance(table, Mapping):
            raise InputError(f"{origin}: {name!r} must stand under a section such as [run] or [solver].")
        if name not in SECTIONS:
            raise unknown_name("section", name, SECTIONS)
    tables = {name: dict(given.get(name, {})) for name in SECTIONS}
    run = tables["run"]
    for key in PATH_KEYS:
        if run.get(key) == "none":
            del run[key]
        elif isinstance(run.get(key), str):
            run[key] = str(folder / loaded_path(run[key]).expanduser())
        elif key in run and key != "pmf":
            raise InputError(f"{origin}: {key} must be a path in quotes, not {run[key]!r}.")
    return tables


def departures(options_type: type[Options], table: dict[str, Any], owner: str) -> dict[str, Any]:
    """The values in `table` that its own preset does not imply.

    A complete table spells out all that its preset set, and would leave another preset nothing to decide.
    """
    preset = {"preset": table["preset"]} if "preset" in table else {}
    implied, actual = parse(options_type, preset, owner), parse(options_type, table, owner)
    return {key: value for key, value in table.items() if getattr(actual, key) != getattr(implied, key)}

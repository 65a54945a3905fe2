"""From a config file and options to checked settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from tomokit.errors import InputError
from tomokit.interfaces import (
    AngleModel,
    Beam,
    NoiseModel,
    Options,
    Part,
    Prior,
    Projector,
    Representation,
    Solver,
    VolumeProjector,
    Workflow,
)
from tomokit.preparation import PrepareOptions
from tomokit.reading import ReadOptions, as_list, load_angles, printable, read_pmf
from tomokit.registry import KINDS, Registry
from tomokit.settings.compatibility import FREE, check_compatibility
from tomokit.settings.config_file import PART_KEYS, Tables, departures, load_tables
from tomokit.settings.device import choose_device
from tomokit.settings.keys import locate, parse
from tomokit.settings.values import CORE_SECTIONS, Choice, RunOptions, Settings
from tomokit.storage.earlier import load_earlier
from tomokit.storage.ome_zarr import check_zarr

P = TypeVar("P", bound=Part)

IMPLIED = {"beam": "cone", "noise": "poisson"}


def configure(
    options: Mapping[str, Any] | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    registry: Registry | None = None,
) -> Settings:
    """The defaults, overridden by a `config` file, overridden by `options`. Raises InputError for any fault.

    A key of `options` is `section.key`, or a bare key of the solver or of the only section that has it.
    Parts are given by name, class or instance: `configure({"solver": "gan", "preset": "paper"})`.
    """
    registry = registry or Registry.installed()
    options = {f"run.{key}" if key in (*PART_KEYS, "pmf") else key: value for key, value in (options or {}).items()}
    tables = load_tables(config)
    pmf = _take_pmf(options, tables)
    parts, given = _choose_parts(options, tables, registry)

    types = CORE_SECTIONS | {section: part.options_type for section, part in parts.items()}
    owners = {section: parts[section].name if section in parts else f"[{section}]" for section in types}
    overrides = {locate(key, types): value for key, value in options.items()}
    for section, field in overrides:
        if field == "preset":
            tables[section] = departures(types[section], tables[section], owners[section])
    for (section, field), value in overrides.items():
        tables[section][field] = value

    read = parse(ReadOptions, tables["read"], owners["read"])
    if pmf is not None:
        weights = read_pmf(pmf, read) if isinstance(pmf, str | Path) else as_list(pmf, "`pmf`")
        tables["angle_model"]["pmf"] = tuple(weights.tolist())
    angles, init = tables["run"].get("angles"), tables["run"].get("init")
    tables["run"] |= {key: _recorded(tables["run"].get(key)) for key in ("input", "angles", "init")}
    values: dict[str, Any] = {section: parse(types[section], tables[section], owners[section]) for section in types}
    choose_device(values["run"].device)
    if values["run"].ome_zarr:
        check_zarr()

    notes = []
    if isinstance(angles, str | Path):
        angles, note = load_angles(angles, read, registry)
        notes.append(printable(note))

    choices = {section: Choice(part, values[section]) for section, part in parts.items()}
    unchanged = isinstance(given.get("solver"), Solver) and given["solver"].options == values["solver"]
    solver = given["solver"] if unchanged else choices["solver"].build()
    prior = _prior(given.get("prior"), choices["prior"]) if "prior" in choices else None
    if prior is not None:
        notes.append(f"Prior: {prior.name}, with a weight of {prior.options.weight:g} (--prior).")
    settings = Settings(
        run=values["run"],
        read=read,
        prepare=values["prepare"],
        solver=solver,
        representation=choices["representation"],
        projector=choices["projector"],
        volume_projector=choices["volume_projector"],
        angle_model=choices["angle_model"],
        finisher=choices["finisher"].build() if "finisher" in choices else solver,
        beam=choices.get("beam"),
        noise=choices.get("noise"),
        prior=prior,
        workflow=choices["workflow"].build() if "workflow" in choices else None,
        registry=registry,
        angles=None if angles is None else as_list(angles, "`angles`"),
        earlier=None if init is None else load_earlier(init),
        notes=tuple(notes),
    )
    check_compatibility(settings)
    return settings


def input_options(options: Mapping[str, Any], config: str | Path | None = None) -> tuple[ReadOptions, PrepareOptions]:
    """Only what decides how a scan is read and prepared."""
    tables = load_tables(config)
    for key, value in options.items():
        section, field = locate(key, {"read": ReadOptions, "prepare": PrepareOptions})
        tables[section][field] = value
    return parse(ReadOptions, tables["read"], "[read]"), parse(PrepareOptions, tables["prepare"], "[prepare]")


def _choose_parts(
    options: dict[str, Any], tables: Tables, registry: Registry
) -> tuple[dict[str, type[Any]], dict[str, Any]]:
    """Each section's class, and the parts as they were given. Takes its keys out of `options`."""
    run = tables["run"]
    given = {key: options.pop(f"run.{key}") for key in PART_KEYS if f"run.{key}" in options}

    def choose(key: str, kind: type[P], default: Any) -> type[P]:
        filed = None if run.get(key) == "none" else run.get(key)
        wish = next(wish for wish in (given.get(key), filed, default) if wish is not None)
        part = _part(kind, wish() if wish is default and not isinstance(wish, str) else wish, registry)
        if isinstance(wish, kind):
            if not isinstance(getattr(wish, "options", None), Options):
                raise InputError(f"{part.__name__} has no options. Its __init__ must call super().__init__.")
            tables[key] = dict(wish.options)
        elif filed not in (None, part.name):
            # The file's options were for another part, and so was its projector for another representation.
            tables[key] = {}
            if key == "representation":
                run["projector"], tables["projector"] = None, {}
        run[key] = part.name
        return part

    defaults = RunOptions()
    solver = choose("solver", Solver, defaults.solver)
    representation = choose("representation", Representation, solver.default_representation)
    parts: dict[str, type[Any]] = {
        "solver": solver,
        "representation": representation,
        "projector": choose("projector", Projector, lambda: registry.projector_for(representation)),
        "volume_projector": choose("volume_projector", VolumeProjector, defaults.volume_projector),
        "angle_model": choose("angle_model", AngleModel, defaults.angle_model),
    }
    if not solver.needs_angles:
        parts["finisher"] = choose("finisher", Solver, defaults.finisher)
    if options.get("run.motion", options.get("motion", run.get("motion"))) == FREE and "workflow" not in given:
        given["workflow"] = FREE
    for key, optional in (("prior", Prior), ("workflow", Workflow)):
        if given.get(key, run.get(key)) not in (None, "none"):
            parts[key] = choose(key, optional, None)
        elif tables[key] and key not in given:
            raise InputError(f"The config has options under [{key}], but names no {key} under [run].")
        else:
            run[key] = None
    for key, kind in (("beam", Beam), ("noise", NoiseModel)):
        wish = given.get(key) or run.get(key, "auto")
        # A number of a built-in part, such as a distance, says which part is meant.
        implied = (
            IMPLIED[key]
            if wish == "auto" and _sets_option_of(registry.all(kind).get(IMPLIED[key]), key, options)
            else None
        )
        if wish == "auto" and implied is None:
            run[key], tables[key] = "auto", {}
        else:
            given[key] = implied or wish
            parts[key] = choose(key, kind, None)
    return parts, given


def _prior(given: object, choice: Choice[Prior]) -> Prior:
    """An instance is never built anew, as it may hold what no option describes, such as a trained network."""
    if not isinstance(given, Prior):
        return choice.build()
    if given.options != choice.options:
        raise InputError(
            f"The prior {given.name!r} was given as an instance, so its options are fixed. "
            "Give them to its constructor, or pass its class."
        )
    return given


def _sets_option_of(part: type[Part] | None, section: str, options: Mapping[str, Any]) -> bool:
    return part is not None and any(
        key.removeprefix(f"{section}.") in part.options_type.model_fields for key in options
    )


def _part(kind: type[P], wish: Any, registry: Registry) -> type[P]:
    if isinstance(wish, str):
        return registry.get(kind, wish)
    part = wish if isinstance(wish, type) else type(wish)
    if not issubclass(part, kind):
        raise InputError(f"The {KINDS[kind]} must be a name, or a tomokit.{kind.__name__} or its class, not {wish!r}.")
    return part


def _take_pmf(options: dict[str, Any], tables: Tables) -> Any:
    """A PMF chooses the angle model `fixed`. It becomes that model's option, so that config.toml holds the values."""
    pmf = options.pop("run.pmf", tables["run"].pop("pmf", None))
    if pmf is not None and (model := options.setdefault("run.angle_model", "fixed")) in ("learned", "uniform"):
        raise InputError(f"--pmf is for --angle-model fixed, not {model}. Leave out one of the two.")
    return pmf


def _recorded(value: Any) -> str | None:
    """What config.toml can say of a path or an array."""
    return str(Path(value).expanduser().absolute()) if isinstance(value, str | Path) else None

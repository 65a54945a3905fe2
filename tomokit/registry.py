"""Finding parts by name."""

import inspect
from collections.abc import Iterable
from importlib.metadata import entry_points
from typing import Self, TypeVar, cast

import pluggy

from tomokit import hooks
from tomokit.errors import InputError, unknown_name
from tomokit.interfaces import (
    AngleModel,
    Beam,
    NoiseModel,
    Options,
    Part,
    Prior,
    Projector,
    Reader,
    Representation,
    Solver,
    VolumeProjector,
    Workflow,
)
from tomokit.interfaces.volume_projector import GriddingProjector

KINDS: dict[type[Part], str] = {
    Solver: "solver",
    Representation: "representation",
    Projector: "projector",
    VolumeProjector: "volume projector",
    AngleModel: "angle model",
    Beam: "beam",
    NoiseModel: "noise model",
    Prior: "prior",
    Reader: "reader",
    Workflow: "workflow",
}

P = TypeVar("P", bound=Part)


class Registry:
    """The parts on offer. A faulty plugin is listed in `faults` and does not stop the others."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        self._parts: dict[type[Part], dict[str, type[Part]]] = {kind: {} for kind in KINDS}
        self._origins: dict[type[Part], str] = {}
        # The core holds this one, since `project_volume` and a bare `Problem` use it without a registry.
        self._add(GriddingProjector, "tomokit (tomokit)")

    @classmethod
    def installed(cls) -> Self:
        """The parts of every plugin in the entry-point group `tomokit`."""
        registry = cls()
        found = [(point.dist.name if point.dist else "", point) for point in entry_points(group=hooks.PROJECT)]
        # In a clash the first keeps the name, so installing a package never changes what a command means.
        for package, point in sorted(found, key=lambda pair: (pair[0] != hooks.PROJECT, pair[0], pair[1].name)):
            origin = f"{point.module} ({package})"
            try:
                registry.add_plugin(point.load(), origin)
            except (Exception, SystemExit) as error:
                registry.faults.append(f"Plugin {origin} failed to load: {type(error).__name__}: {error}")
        return registry

    def add_plugin(self, plugin: object, origin: str) -> None:
        """Add the parts that a module or object offers through the hook `tomokit_parts`."""
        for part in _offered_parts(plugin):
            if fault := self._fault(part):
                self.faults.append(f"Plugin {origin}: {fault} It is left out.")
                continue
            self._add(part, origin)

    def all(self, kind: type[P]) -> dict[str, type[P]]:
        """Every part that implements the interface `kind`, by name."""
        return cast("dict[str, type[P]]", dict(sorted(self._parts[kind].items())))

    def get(self, kind: type[P], name: str) -> type[P]:
        """The part of that kind and name, ready to run on this machine."""
        parts = self.all(kind)
        if name not in parts:
            raise unknown_name(KINDS[kind], name, parts)
        if reason := parts[name].unavailable():
            raise InputError(f"The {KINDS[kind]} {name!r} cannot run here: {reason}")
        return parts[name]

    def origin(self, part: type[Part]) -> str:
        """The plugin and package that a part came from."""
        return self._origins[part]

    def projector_for(self, representation: type[Representation]) -> type[Projector]:
        """The preferred projector among those that serve `representation` and can run here."""
        for projector in sorted(self.all(Projector).values(), key=lambda part: -part.priority):
            try:
                if projector.serves(representation) and not projector.unavailable():
                    return projector
            except Exception as error:
                fault = f"Plugin {self.origin(projector)}: projector {projector.name!r} failed: {error!r}"
                if fault not in self.faults:
                    self.faults.append(fault)
        raise InputError(f"No installed projector serves representation {representation.name!r}.")

    def _add(self, part: type[Part], origin: str) -> None:
        self._parts[_kind(part)][part.name] = part
        self._origins[part] = origin

    def _fault(self, part: type[Part]) -> str | None:
        if not (inspect.isclass(part) and issubclass(part, tuple(KINDS))):
            return f"{part!r} is not a subclass of {', '.join(kind.__name__ for kind in KINDS)}."
        if inspect.isabstract(part):
            return f"{part.__name__} does not implement {', '.join(sorted(part.__abstractmethods__))}."
        if not isinstance(getattr(part, "name", None), str):
            return f"{part.__name__} has no `name`."
        if not (inspect.isclass(part.options_type) and issubclass(part.options_type, Options)):
            return f"the `options_type` of {part.__name__} is not a subclass of tomokit.Options."
        if holder := self._parts[_kind(part)].get(part.name):
            return f"the {KINDS[_kind(part)]} name {part.name!r} is already taken by {self._origins[holder]}."
        return None


def _kind(part: type[Part]) -> type[Part]:
    return next(kind for kind in KINDS if issubclass(part, kind))


def _offered_parts(plugin: object) -> Iterable[type[Part]]:
    # One manager for each plugin, so that a hook that raises is blamed on its own plugin alone.
    manager = pluggy.PluginManager(hooks.PROJECT)
    manager.add_hookspecs(hooks)
    manager.register(plugin)
    manager.check_pending()
    offers = manager.hook.tomokit_parts()
    if not offers:
        raise TypeError("it has no `tomokit_parts` function marked with @tomokit.hookimpl that returns parts")
    return [part for offer in offers for part in offer]

"""The pluggy hook through which every plugin, built in or not, offers its parts."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from tomokit.interfaces import Part

PROJECT = "tomokit"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@hookspec
def tomokit_parts() -> "Iterable[type[Part]]":  # type: ignore[empty-body]
    """Return the plugin's parts: its subclasses of Solver, Reader and the other kinds."""

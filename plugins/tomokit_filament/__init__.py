"""Cross-sections of twisted filaments, from their class averages."""

from tomokit import hookimpl
from tomokit_filament.star import Star
from tomokit_filament.workflow import Filament


@hookimpl
def tomokit_parts() -> list[type]:
    return [Filament, Star]

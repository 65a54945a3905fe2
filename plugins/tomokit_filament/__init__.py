"""Cross-sections of twisted filaments, from their class averages."""

from tomokit import hookimpl


@hookimpl
def tomokit_parts() -> list[type]:
    return []

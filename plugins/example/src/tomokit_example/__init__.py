"""A cosine basis and projection matching for tomokit."""

import tomokit
from tomokit_example.cosine import Cosine
from tomokit_example.matching import ProjectionMatching


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [Cosine, ProjectionMatching]

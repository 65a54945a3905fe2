"""Beams and noise models."""

import tomokit
from tomokit_instruments.beams import Cone, Fan, Parallel
from tomokit_instruments.gaussian import Coloured, White
from tomokit_instruments.poisson import Poisson


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [Parallel, Fan, Cone, White, Coloured, Poisson]

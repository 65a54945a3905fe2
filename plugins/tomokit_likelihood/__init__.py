"""The solvers `march` and `em`, which maximise the likelihood with the angles integrated out."""

import tomokit
from tomokit_likelihood.em import ExpectationMaximisation
from tomokit_likelihood.march import March


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [March, ExpectationMaximisation]

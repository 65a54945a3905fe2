"""The solvers `march` and `em`, which maximise the likelihood with the angles integrated out, and the prior `edges`."""

import tomokit
from tomokit_likelihood.em import ExpectationMaximisation
from tomokit_likelihood.march import March
from tomokit_likelihood.models.edge_prior import EdgePrior


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [March, ExpectationMaximisation, EdgePrior]

"""The pieces of the likelihood that other plugins may build on. Nothing else in this plugin is public.

They work on plain tensors, with a leading axis for a batch of S candidates, and know nothing of a `Problem`.

| Name | Job |
|---|---|
| `Mixture`, `FoldedMixture`, `Expectation` | The E-step: costs and sufficient statistics of rows against templates |
| `minimise` | L-BFGS on a batch of independent problems |
| `edge_penalty`, `EDGE_WEIGHT`, `NEGATIVE_WEIGHT`, `STIFFNESS` | The edge prior, for images in units of their noise |
| `race` | Many starts, fitted in rounds and culled after each |
| `reverse_sectors` | The hop that leaves a local optimum of the angles |
"""

from tomokit_likelihood.model.edge_prior import EDGE_WEIGHT, NEGATIVE_WEIGHT, STIFFNESS, edge_penalty
from tomokit_likelihood.model.lbfgs import minimise
from tomokit_likelihood.model.mixture import Expectation, FoldedMixture, Mixture
from tomokit_likelihood.searching.race import race
from tomokit_likelihood.searching.starts import reverse_sectors

__all__ = [
    "EDGE_WEIGHT",
    "NEGATIVE_WEIGHT",
    "STIFFNESS",
    "Expectation",
    "FoldedMixture",
    "Mixture",
    "edge_penalty",
    "minimise",
    "race",
    "reverse_sectors",
]

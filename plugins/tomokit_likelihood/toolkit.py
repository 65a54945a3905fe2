"""The pieces of the likelihood that other plugins may build on. Nothing else in this plugin is public.

They work on plain tensors, and know nothing of a `Problem`.

| Name | Job |
|---|---|
| `Mixture`, `FoldedMixture`, `Expectation` | The E-step: costs and sufficient statistics of rows against templates |
| `minimise` | L-BFGS on a batch of independent problems |
| `edge_penalty`, `EDGE_WEIGHT`, `NEGATIVE_WEIGHT`, `STIFFNESS` | The edge prior, for images in units of their noise |
| `race` | Many starts, fitted in rounds and culled after each |
| `basin_hopping`, `reverse_sectors` | Hops from the best start, and the hop that leaves a local optimum of the angles |
| `fit`, `Linearisation`, `Unknowns`, `Gaussian`, `Quadratic` | Gauss-Newton on an image and all continuous parameters |
| `prefer` | The test between two models, on frames that neither was fitted to |
"""

from tomokit_likelihood.engine.fit import Gaussian, Linearisation, Quadratic, Unknowns, fit
from tomokit_likelihood.engine.holdout import prefer
from tomokit_likelihood.engine.lbfgs import minimise
from tomokit_likelihood.engine.mixture import Expectation, FoldedMixture, Mixture
from tomokit_likelihood.engine.search import basin_hopping, race, reverse_sectors
from tomokit_likelihood.models.edge_prior import EDGE_WEIGHT, NEGATIVE_WEIGHT, STIFFNESS, edge_penalty

__all__ = [
    "EDGE_WEIGHT",
    "NEGATIVE_WEIGHT",
    "STIFFNESS",
    "Expectation",
    "FoldedMixture",
    "Gaussian",
    "Linearisation",
    "Mixture",
    "Quadratic",
    "Unknowns",
    "basin_hopping",
    "edge_penalty",
    "fit",
    "minimise",
    "prefer",
    "race",
    "reverse_sectors",
]

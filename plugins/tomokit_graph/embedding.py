"""The diffusion map that lays a graph of projections out on a circle, and whether it did."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy  # Its submodules load on first use.
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit import Finding, InputError
from tomokit_graph.features import Features
from tomokit_graph.graphs import joined, pieces

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEWEST_PROJECTIONS = 4

STRAGGLERS = 0.05
"""A graph counts as connected if no more than this share of its nodes lie outside its largest piece."""

ROUGH, NO_CIRCLE = 0.15, 0.3
"""Limits on the radii's standard deviation over their mean. A Gaussian cloud has 0.52."""

FACTORISING_BUDGET = 3e9
"""Nodes × bandwidth², up to which factorising is the quicker way to the eigenvectors."""

PLACING_NEIGHBOURS = 8


@dataclass(frozen=True)
class Embedding:
    """`angles` (L,) are polar angles in the map, in [0, 2π)."""

    angles: Tensor
    findings: tuple[Finding, ...]


def embed(
    features: Features, build_graph: Callable[[Features], csr_array], most_nodes: int, generator: torch.Generator
) -> Embedding:
    """Map a graph of at most `most_nodes` random points, and put any others among their nearest nodes."""
    if len(features) < FEWEST_PROJECTIONS:
        raise InputError(f"A graph needs at least {FEWEST_PROJECTIONS} projections, and there are {len(features)}.")
    device, nodes = features.even.device, features
    if len(features) > most_nodes:
        nodes = features[torch.randperm(len(features), generator=generator, device=device)[:most_nodes]]
    graph = build_graph(nodes)
    guess = torch.rand(len(nodes), generator=generator, device=device).cpu().double().numpy()
    coordinates = diffusion_map(joined(graph, nodes), guess)

    points = torch.as_tensor(coordinates, device=device)
    if nodes is not features:
        matches = features.nearest(nodes, min(PLACING_NEIGHBOURS, len(nodes)))
        points = (matches.signs[..., None] * points[matches.indices]).mean(1)
    angles = torch.atan2(points[:, 1], points[:, 0]) % math.tau
    return Embedding(angles, (*_disconnection(graph), *_distortion(coordinates)))


def diffusion_map(graph: csr_array, guess: NDArray[np.float64]) -> NDArray[np.float64]:
    """(nodes, 2): the leading eigenvectors of D⁻¹WD⁻¹ normalised by rows, which on a ring are cos θ and sin θ.

    The signed edges admit only functions that change sign over half a turn, so the constant is not among them.
    """
    diagonal = scipy.sparse.diags_array
    weights = graph + scipy.sparse.eye_array(len(guess))
    by_density = diagonal(1 / abs(weights).sum(1))
    weights = by_density @ weights @ by_density
    by_root_degree = diagonal(abs(weights).sum(1) ** -0.5)
    walk = (by_root_degree @ weights @ by_root_degree).tocsr()
    # A thin ring's leading eigenvalues are too close for Lanczos' method, but its factors are sparse.
    thin = len(guess) * _bandwidth(walk) ** 2 < FACTORISING_BUDGET
    method = {"sigma": 1 + 1e-9} if thin else {"which": "LA", "ncv": 40}
    return by_root_degree @ scipy.sparse.linalg.eigsh(walk, 2, v0=guess, tol=1e-8, **method)[1]


def _bandwidth(matrix: csr_array) -> float:
    places = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True).argsort()
    rows, columns = matrix.nonzero()
    return float(abs(places[rows] - places[columns]).max())


def _disconnection(graph: csr_array) -> tuple[Finding, ...]:
    sizes = np.bincount(pieces(graph))
    share = sizes.max() / sizes.sum()
    if share >= 1 - STRAGGLERS:
        return ()
    reason = (
        f"The graph of similar projections is disconnected: it has {len(sizes)} pieces, and the largest holds "
        f"{share:.0%} of the projections. The pieces were joined by their shortest links, which may be wrong."
    )
    return (Finding("doubtful", reason, "Raise --set neighbours, lower --set jaccard, or use --solver march."),)


def _distortion(coordinates: NDArray[np.float64]) -> tuple[Finding, ...]:
    radii = np.hypot(*coordinates.T)
    spread = radii.std() / radii.mean()
    if spread <= ROUGH:
        return ()
    failed = spread > NO_CIRCLE
    reason = (
        f"The graph's embedding is {'no circle' if failed else 'only roughly a circle'}: its radius varies by "
        f"{spread:.0%}. Noise, a nearly symmetric object or a gap in the angles does this."
    )
    return (Finding("failed" if failed else "doubtful", reason, "Use --solver march."),)

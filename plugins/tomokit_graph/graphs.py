"""Sparse, symmetric graphs with one node for each projection.

An edge is negative if it joins a projection to the other's reversed twin. That is the graph of all
projections and their reversed copies, at half the size.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # Its submodules load on first use.
import torch
from numpy.typing import NDArray

from tomokit_graph.features import Features

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ROWS_PER_CHUNK = 1024


def usual_neighbours(nodes: int) -> int:
    """Enough to bridge the chance gaps between random angles, and an ever smaller share of the turn."""
    return max(6, round(0.3 * nodes**0.6))


def undirected(rows: NDArray[Any], columns: NDArray[Any], values: NDArray[Any], nodes: int) -> csr_array:
    """The graph with these edges. Of those that join one pair, in either direction, the first is kept."""
    low, high = np.minimum(rows, columns).astype(np.int64), np.maximum(rows, columns)
    first = np.unique(low * nodes + high, return_index=True)[1]
    first = first[low[first] != high[first]]
    ends = low[first].astype(np.int32), high[first].astype(np.int32)
    upper = scipy.sparse.csr_array((values[first].astype(float), ends), shape=(nodes, nodes))
    return upper + upper.T


def neighbour_graph(features: Features, neighbours: int) -> csr_array:
    """Join each point to its nearest, with a Gaussian weight that is as wide as its ends' neighbourhoods."""
    nodes = len(features)
    matches = features.nearest(features, min(neighbours + 1, nodes))  # The first is the point itself.
    indices, signs, distances = (column.cpu().numpy() for column in matches)
    radii = distances.max(1).clip(1e-12)
    weights = np.exp(-np.square(distances / np.maximum(radii[:, None], radii[indices])))
    return undirected(np.arange(nodes).repeat(indices.shape[1]), indices.ravel(), (signs * weights).ravel(), nodes)


def without_shortcuts(graph: csr_array, least_jaccard: float) -> csr_array:
    """Drop each edge whose ends share less than `least_jaccard` of their neighbourhoods."""
    nodes = graph.shape[0]
    signs = (graph.sign() + scipy.sparse.eye_array(nodes)).tocsr().astype(np.float32)
    links, degrees = abs(signs), np.diff(signs.indptr)
    kept = []
    for first in range(0, nodes, ROWS_PER_CHUNK):
        rows = slice(first, first + ROWS_PER_CHUNK)
        # A neighbour is shared only if the signs round the triangle agree.
        shared = (((links[rows] @ links) * links[rows] + (signs[rows] @ signs) * signs[rows]) / 2).tocoo()
        either = degrees[rows][shared.row] + degrees[shared.col] - shared.data
        shared.data = shared.data >= least_jaccard * either
        kept.append(graph[rows] * shared)
    pruned = scipy.sparse.vstack(kept, format="csr")
    pruned.eliminate_zeros()
    return pruned


def pieces(graph: csr_array) -> NDArray[np.int32]:
    """The label of each node's connected component."""
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def joined(graph: csr_array, features: Features) -> csr_array:
    """Link each piece to its nearest other one until there is one piece, as Borůvka's algorithm does."""
    while (labels := pieces(graph)).any():
        matches = features.nearest(features, 1, groups=torch.as_tensor(labels, device=features.even.device))
        indices, signs, distances = (column[:, 0].cpu().numpy() for column in matches)
        order = distances.argsort(kind="stable")
        ends = order[np.unique(labels[order], return_index=True)[1]]
        graph = graph + undirected(ends, indices[ends], signs[ends], len(labels))
    return graph

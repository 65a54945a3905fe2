"""The signed graphs, against plain dense ones over the projections and their reversed copies."""

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import floyd_warshall
from scipy.spatial.distance import cdist

from tomokit_graph.denoising import principal_features, wiener_weights
from tomokit_graph.graphs import neighbour_graph, without_shortcuts
from tomokit_graph.made import shortest_paths


def doubled(signed):
    straight, crossed = signed.clip(0), (-signed).clip(0)
    return np.block([[straight, crossed], [crossed, straight]])


@pytest.fixture(params=[6, 7])
def rows(request):
    return np.random.default_rng(0).normal(size=(60, request.param)).astype(np.float32)


@pytest.fixture
def features(rows):
    return principal_features(torch.tensor(rows)[:, None], 0.0)


def test_the_search_finds_the_nearest_projection_or_reversed_one(rows, features):
    straight, reverse = cdist(rows, rows), cdist(rows, rows[:, ::-1])
    nearest = np.minimum(straight, reverse).argsort(1)[:, :5]
    matches = features.nearest(features, 5)
    np.testing.assert_array_equal(matches.indices, nearest)
    np.testing.assert_array_equal(matches.signs, np.take_along_axis(np.sign(reverse - straight), nearest, 1))
    np.testing.assert_allclose(matches.distances, np.sort(np.minimum(straight, reverse))[:, :5], atol=1e-5)


def test_pruning_follows_the_jaccard_index(features):
    graph = neighbour_graph(features, 8)
    links = doubled(graph.toarray()) + np.eye(120) > 0
    wanted = doubled(graph.toarray()) * (1 - cdist(links, links, "jaccard") >= 0.31)
    pruned = without_shortcuts(graph, 0.31)
    assert 0 < pruned.nnz < graph.nnz
    np.testing.assert_array_equal(doubled(pruned.toarray()), wanted)


def test_paths_are_the_shortest_within_reach(features):
    lengths = neighbour_graph(features, 4).toarray()
    front, back = np.hsplit(floyd_warshall(doubled(lengths))[:60], 2)
    wanted = np.where(front <= back, front, -back)
    np.testing.assert_allclose(
        shortest_paths(csr_array(lengths), 1.2).toarray(), np.where(abs(wanted) <= 1.2, wanted, 0)
    )


def test_the_wiener_weight_is_the_best_linear_estimate_of_a_planted_component():
    rng = np.random.default_rng(0)
    signal = np.outer(rng.normal(size=2000), np.eye(500)[0]) * 2**0.5
    data = signal + rng.normal(size=signal.shape)
    eigenvalues, eigenvectors = np.linalg.eigh(data.T @ data / 2000)
    scores = data @ eigenvectors[:, -1]
    best = scores @ (signal @ eigenvectors[:, -1]) / (scores @ scores)
    assert wiener_weights(torch.tensor(eigenvalues).flip(0), 1.0, 2000).tolist() == pytest.approx([best], rel=0.2)

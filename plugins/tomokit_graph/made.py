"""The solver `made-gl`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy  # Its submodules load on first use.
import torch
from pydantic import Field

from tomokit import Estimate, Finding, Monitor, Options, Problem, Solver
from tomokit_graph.embedding import embed
from tomokit_graph.features import Features
from tomokit_graph.graphs import neighbour_graph, undirected, usual_neighbours, without_shortcuts
from tomokit_graph.moments import axis_angle_noise, axis_angles, moment_features

if TYPE_CHECKING:
    from scipy.sparse import csr_array

KERNEL_WIDTH = 0.8
"""ε over the squared reach. The paper has ε = 20 for 5°."""

LEAST_SPACINGS = 12
"""The reach covers at least this many mean spacings, or chance gaps between few views would cut the ring."""

NOISY, HOPELESS = 0.4, 2.0
"""Limits in degrees on the noise of the angular differences. Shortest paths pick the luckiest, and so shrink."""

SOURCES_PER_CHUNK = 256


class MadeOptions(Options):
    moments: int = Field(7, ge=3, le=12)
    """The highest order of moment that is compared. The paper's 5 can be too few for centred projections."""

    neighbours: int | None = Field(None, ge=2)
    """How many projections with similar moments each is joined to. If not given, twice as many as in `glt`."""

    jaccard: float = Field(0.1, ge=0, le=1)
    """β: an edge is a shortcut, and is dropped, if its ends share less than this of their neighbourhoods."""

    reach: float = Field(5, gt=0, le=45)
    """The largest angular difference, in degrees, that the embedding uses. It is widened for few projections."""

    nodes: int = Field(3000, ge=100)
    """The most projections in the graph, whose cost grows as their square. Others are placed among them."""


class MomentGraph(Solver):
    """Angular differences from moments, embedded by a graph Laplacian. For data with almost no noise."""

    name = "made-gl"
    default_representation = "pixel"
    options_type = MadeOptions
    options: MadeOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        monitor.progress(0, "comparing moments")
        features = moment_features(problem.projections, problem.sigma, self.options.moments)
        embedding = embed(features, self._graph, self.options.nodes, problem.generator)
        return Estimate(angles=embedding.angles.float(), findings=(*_noise(problem), *embedding.findings))

    def _graph(self, features: Features) -> csr_array:
        graph = neighbour_graph(features, self.options.neighbours or 2 * usual_neighbours(len(features)))
        graph = without_shortcuts(graph, self.options.jaccard)
        reach = max(math.radians(self.options.reach), min(LEAST_SPACINGS / len(features), 0.25) * math.pi)
        paths = shortest_paths(angular_differences(graph, features), reach)
        paths.data = np.sign(paths.data) * np.exp(-np.square(paths.data / reach) / KERNEL_WIDTH)
        return paths


def angular_differences(graph: csr_array, features: Features) -> csr_array:
    """The same edges, each with the angle between its ends in place of its weight.

    The second moment turns back at the object's axes. An edge passes over one if the view along that
    axis is nearer to both its ends than they are to each other.
    """
    edges, angles = graph.tocoo(copy=True), axis_angles(features)
    first, second = (torch.as_tensor(ends, device=angles.device).long() for ends in edges.coords)
    spans = features[first].measure(features, second[:, None]).distances[:, 0]
    differences = (angles[first] - angles[second]).abs()
    for axis in angles.argmin(), angles.argmax():
        distances = features.measure(features, axis.expand(len(features), 1)).distances[:, 0]
        detours = (angles[first] - angles[axis]).abs() + (angles[second] - angles[axis]).abs()
        differences = torch.where(spans > distances[first].maximum(distances[second]), detours, differences)
    edges.data = np.sign(edges.data) * differences.clamp_min(1e-9).cpu().numpy()
    return edges.tocsr()


def shortest_paths(lengths: csr_array, reach: float) -> csr_array:
    """An edge for every path up to `reach` long, with its length and the product of its signs."""
    nodes = lengths.shape[0]
    straight, crossed = lengths.maximum(0), (-lengths).maximum(0)
    both_sides = scipy.sparse.block_array([[straight, crossed], [crossed, straight]], format="csr")
    found = []
    for first in range(0, nodes, SOURCES_PER_CHUNK):
        sources = np.arange(first, min(first + SOURCES_PER_CHUNK, nodes))
        front, back = np.hsplit(scipy.sparse.csgraph.dijkstra(both_sides, indices=sources, limit=reach), 2)
        signed = np.where(front <= back, front, -back)
        rows, columns = np.isfinite(signed).nonzero()
        found.append((rows + first, columns, signed[rows, columns]))
    rows, columns, values = (np.concatenate(column) for column in zip(*found, strict=True))
    return undirected(rows, columns, values, nodes)


def _noise(problem: Problem) -> tuple[Finding, ...]:
    degrees = math.degrees(axis_angle_noise(problem.projections, problem.sigma))
    if degrees <= NOISY:
        return ()
    reason = f"The moments are too noisy for this method: each angle read from them is off by about {degrees:.1f}°."
    return (Finding("failed" if degrees > HOPELESS else "doubtful", reason, "Use --solver march."),)

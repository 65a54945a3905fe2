"""The solver `glt`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pydantic import Field
from torch import Tensor

from tomokit import Estimate, Finding, Monitor, Options, Problem, Solver
from tomokit_graph.denoising import principal_features
from tomokit_graph.embedding import embed
from tomokit_graph.features import Features
from tomokit_graph.graphs import neighbour_graph, usual_neighbours, without_shortcuts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DROWNED = Finding(
    "failed",
    "The projections differ from one another by little more than their noise, so they cannot be sorted.",
    "Check the noise level with `tomokit info`. If it is too high, give it with --sigma.",
)


class GltOptions(Options):
    neighbours: int | None = Field(None, ge=2)
    """How many of the most similar projections each is joined to. If not given, 0.3·nodes^0.6 and at least 6."""

    jaccard: float = Field(0.2, ge=0, le=1)
    """β: an edge is a shortcut, and is dropped, if its ends share less than this of their neighbourhoods."""

    nodes: int = Field(20_000, ge=100)
    """The most projections in the graph, whose cost grows as their square. Others are placed among them."""


class GraphLaplacian(Solver):
    """Graph Laplacian tomography: sorts the projections and spaces them equally.

    The method is Singer and Wu's (2013). Angles that are not uniform come out warped.
    """

    name = "glt"
    default_representation = "pixel"
    options_type = GltOptions
    options: GltOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        monitor.progress(0, "sorting projections")
        features = principal_features(problem.layers, problem.sigma)
        drowned = features.even.shape[1] + features.odd.shape[1] < 2  # A circle needs a plane.
        if drowned:
            features = principal_features(problem.layers, 0.0)
        embedding = embed(features, self._graph, self.options.nodes, problem.generator)
        findings = (DROWNED, *embedding.findings) if drowned else embedding.findings
        return Estimate(angles=equally_spaced(embedding.angles), findings=findings)

    def _graph(self, features: Features) -> csr_array:
        graph = neighbour_graph(features, self.options.neighbours or usual_neighbours(len(features)))
        return without_shortcuts(graph, self.options.jaccard)


def equally_spaced(angles: Tensor) -> Tensor:
    """Angles in the same cyclic order that, with their opposites, divide the turn equally."""
    behind = (angles >= math.pi).to(angles.dtype)
    ranks = (angles - math.pi * behind).argsort(stable=True).argsort()
    return (math.pi * (ranks / len(angles) + behind)).float()

"""Angles from a graph of similar projections."""

import tomokit
from tomokit_graph.glt import GraphLaplacian
from tomokit_graph.made import MomentGraph


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    return [GraphLaplacian, MomentGraph]

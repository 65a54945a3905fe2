"""Simulated scans whose image and angles are known."""

from tomokit.simulation.forward import project
from tomokit.simulation.phantoms import PHANTOMS, phantom
from tomokit.simulation.scans import Simulation, simulate
from tomokit.truth import Truth

__all__ = ["PHANTOMS", "Simulation", "Truth", "phantom", "project", "simulate"]

"""What a plugin implements, and the values that pass between the core and it."""

from tomokit.interfaces.angle_model import AngleModel
from tomokit.interfaces.estimate import Estimate, Finding, Verdict
from tomokit.interfaces.monitor import Monitor, State
from tomokit.interfaces.part import Options, Part
from tomokit.interfaces.problem import Problem
from tomokit.interfaces.projector import Operator, Projector
from tomokit.interfaces.reader import Frames, Reader, Scan
from tomokit.interfaces.representation import Representation
from tomokit.interfaces.solver import Solver

__all__ = [
    "AngleModel",
    "Estimate",
    "Finding",
    "Frames",
    "Monitor",
    "Operator",
    "Options",
    "Part",
    "Problem",
    "Projector",
    "Reader",
    "Representation",
    "Scan",
    "Solver",
    "State",
    "Verdict",
]

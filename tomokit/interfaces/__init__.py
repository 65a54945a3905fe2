"""What a plugin implements, and the values that pass between the core and it."""

from tomokit.interfaces.angle_model import AngleModel
from tomokit.interfaces.estimate import Estimate, Finding, Verdict
from tomokit.interfaces.exhibit import Exhibit
from tomokit.interfaces.instrument import Instrument
from tomokit.interfaces.instrument_parts import Beam, Detector, NoiseModel, Sampling
from tomokit.interfaces.part import Options, Part
from tomokit.interfaces.poses import Poses, project_volume
from tomokit.interfaces.prior import Prior, PriorOptions
from tomokit.interfaces.problem import Problem
from tomokit.interfaces.projector import Operator, Projector
from tomokit.interfaces.reader import Frames, Reader, Scan
from tomokit.interfaces.representation import Representation
from tomokit.interfaces.slab import Slab
from tomokit.interfaces.solver import Monitor, Solver, State
from tomokit.interfaces.volume_projector import VolumeProjector
from tomokit.interfaces.workflow import Task, Workflow

__all__ = [
    "AngleModel",
    "Beam",
    "Detector",
    "Estimate",
    "Exhibit",
    "Finding",
    "Frames",
    "Instrument",
    "Monitor",
    "NoiseModel",
    "Operator",
    "Options",
    "Part",
    "Poses",
    "Prior",
    "PriorOptions",
    "Problem",
    "Projector",
    "Reader",
    "Representation",
    "Sampling",
    "Scan",
    "Slab",
    "Solver",
    "State",
    "Task",
    "Verdict",
    "VolumeProjector",
    "Workflow",
    "project_volume",
]

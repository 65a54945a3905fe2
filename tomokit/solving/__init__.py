"""From prepared projections to a problem, an estimate and a result."""

from tomokit.solving.finishing import finish, volume_shape
from tomokit.solving.journal import Journal
from tomokit.solving.posing import pose
from tomokit.solving.restarts import solve
from tomokit.solving.starts import starting_point

__all__ = ["Journal", "finish", "pose", "solve", "starting_point", "volume_shape"]

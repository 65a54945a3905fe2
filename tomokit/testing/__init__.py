"""Checks that a part keeps its interface's contract. Call them from a plugin's tests.

Each takes a class and raises an AssertionError that says what is wrong. With `device="cpu"` it also
watches for tensors that would stray from a GPU; with `device="cuda"` it runs on one.
"""

from tomokit.testing.angle_models import check_angle_model
from tomokit.testing.devices import strict_device
from tomokit.testing.instruments import check_beam, check_noise_model
from tomokit.testing.operators import check_projector, check_representation
from tomokit.testing.priors import check_prior
from tomokit.testing.readers import check_reader
from tomokit.testing.solvers import check_solver
from tomokit.testing.volume_projectors import check_volume_projector

__all__ = [
    "check_angle_model",
    "check_beam",
    "check_noise_model",
    "check_prior",
    "check_projector",
    "check_reader",
    "check_representation",
    "check_solver",
    "check_volume_projector",
    "strict_device",
]

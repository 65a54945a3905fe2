"""The steps from coarse to fine. Cycles count across the object, so the steps suit any width."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    cycles: float

    temperature: float
    """The least noise variance to assume, as a share of the data's spread. Too cold a start traps the search."""

    evaluations: int = 0

    def steps(self, effort: float) -> int:
        """More effort buys mostly more starts, since each one converges anyway."""
        return math.ceil(self.evaluations * min(effort, math.sqrt(effort)))


@dataclass(frozen=True)
class Newton:
    """The budget of a Gauss-Newton fit."""

    steps: int
    iterations: int

    def at(self, effort: float) -> tuple[int, int]:
        return math.ceil(self.steps * math.sqrt(effort)), self.iterations


# Below 7 cycles most objects look mirror-symmetric, and every start folds.
SEARCH = (Stage(7, 0.05, 30), Stage(10, 0.01, 30), Stage(14, 0.003, 30))
FINAL_ROUND = Stage(20, 0.001, 22)
STARTS, SURVIVORS = 36, (8, 5, 4)  # On a CT slice as few as one random start in ten finds the object.
HOPS, HOP_SURVIVORS = 24, (4, 2, 1)
HOPPING_ROUNDS = 3
FINE_HOPS = (20, 6)  # How many there are, and how many reach the final round.
FAINT_SURVIVORS = (9, 4, 3)
FAINT_SHARES = (0.2, 0.5, 1.0)  # Of the rows, for each round.
FAINT_EDGES = (1.5, 1.0, 1.0)  # The edge prior's weights. A stronger one leaves fewer local optima.
FAINT_HOPS, FAINT_HOP_SURVIVORS = 16, (4, 1)
FAINT_HOPPING_ROUNDS = 2

CALIBRATION = Stage(14, 3e-4, 15)
CLASS_TRIAL, CLASSES = Stage(8, 0.003, 20), Stage(16, 0.001, 30)

# A smooth bend of the angles barely changes the likelihood. It takes many steps to undo, so they are cheap ones.
UNBENDING = Stage(14, 0.001, 60)
TRAINING = Stage(24, 3e-4, 25)
VALIDATION = Stage(math.inf, 0, 20)
STRAIGHTENING = Stage(20, 0, 100)
FINISH = Stage(math.inf, 0, 35)
# The two sides of a nearly symmetric object part only in the cold, and must do so before angles are made certain.
COOLING = (Stage(14, 5e-4, 30), Stage(14, 1.5e-4, 30), Stage(14, 5e-5, 30))
FULL = Stage(math.inf, 1e-8)
JOINT = {Stage(20, 1e-5): Newton(3, 18), Stage(30, 1e-6): Newton(1, 15), FULL: Newton(2, 18)}
LAST = Newton(2, 25)
FILLING = Stage(math.inf, 0, 500)

PLACING, COARSE_VOLUME, FINE_VOLUME = Newton(2, 5), Newton(18, 5), Newton(1, 4)


def grid_bins(cycles: float, samples: float = 2.2) -> int:
    """Bins for so many `samples` in each period of the highest angular order, which is π·cycles."""
    return 8 * max(3, round(samples * math.pi * cycles / 8))

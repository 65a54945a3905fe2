"""The steps from coarse to fine. Cycles count across the object, so the steps suit any width."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    cycles: float

    temperature: float
    """The least noise variance to assume, as a share of the data's spread. Too cold a start traps the search."""

    evaluations: int

    def steps(self, effort: float) -> int:
        """More effort buys mostly more starts, since each one converges anyway."""
        return math.ceil(self.evaluations * min(effort, math.sqrt(effort)))


# Below 7 cycles most objects look mirror-symmetric, and every start folds.
SEARCH = (Stage(7, 0.05, 30), Stage(10, 0.01, 30), Stage(14, 0.003, 30))
FINAL_ROUND = Stage(20, 0.001, 30)
FINAL_SURVIVORS = 3  # So many go on to its second half.
STARTS, SURVIVORS = 36, (8, 5, 4)  # On a CT slice as few as one random start in ten finds the object.
HOPS, HOP_SURVIVORS = 24, (4, 2, 1)
HOPPING_ROUNDS = 3
FINE_HOPS = (20, 6)  # How many there are, and how many reach the final round.
FAINT_STARTS, FAINT_SURVIVORS = 36, (9, 4, 3)
FAINT_HOPS, FAINT_HOP_SURVIVORS = 16, (4, 1)
FAINT_HOPPING_ROUNDS = 2
TURNS: tuple[float, ...] = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0)  # How far frames in sequence may turn in all.

CALIBRATION = Stage(14, 3e-4, 15)
SYMMETRY = Stage(math.inf, 3e-4, 30)
CLASS_TRIAL, CLASSES = Stage(8, 0.003, 20), Stage(16, 0.001, 30)

# A smooth warp of the angles barely changes the likelihood. It takes many steps to undo, so they are cheap ones.
UNWARPING = Stage(14, 0.001, 60)
TRAINING = Stage(24, 3e-4, 25)
VALIDATION = Stage(math.inf, 0, 20)
STRAIGHTENING = Stage(20, 0, 100)
FINISH = Stage(math.inf, 0, 35)
# The two sides of a nearly symmetric object part only in the cold, and must do so before angles are made certain.
COOLING = (Stage(14, 5e-4, 30), Stage(14, 1.5e-4, 30), Stage(14, 5e-5, 30))
JOINT = (Stage(20, 1e-5, 50), Stage(30, 1e-6, 40), Stage(math.inf, 1e-8, 40))
FILLING = Stage(math.inf, 0, 500)


def grid_bins(cycles: float, samples: float = 2.2) -> int:
    """Bins for so many `samples` in each period of the highest angular order, which is π·cycles."""
    return 8 * max(3, round(samples * math.pi * cycles / 8))

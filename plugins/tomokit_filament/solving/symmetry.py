"""Finding a rotational symmetry: one that the image nearly has is kept if it predicts held-out strips as well."""

import math
from dataclasses import replace

from tomokit_filament.model.likeness import asymmetry
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.single import solve
from tomokit_filament.solving.solution import Solution

ORDERS = (6, 5, 4, 3, 2)
NEARLY = 0.3  # The share of an image's detail that may break a symmetry which is worth trying.
REPEAT = 1.5  # Periods of an odd symmetry that the views must span to show it.
# The prior removes most of the noise that breaks a symmetry, so imposing a true one gains little. A tie goes to it.
TIE = 0.02  # In the logarithm of the held-out misfit.
DECISIVE = 2.0  # Standard errors.


def with_symmetry(context: Context, solution: Solution) -> Solution:
    """With the highest order that the data support. One that they merely allow is offered.

    The views of a symmetric filament repeat, so an answer without symmetry may heap all strips on a part of the turn.
    That distorts its image. So a gap widens the choice of orders, and each is searched for afresh.
    """
    if context.symmetry is not None or len(solution.members) < 2:
        return solution
    image, allowed = solution.fit.images[0], NEARLY + min(NEARLY, solution.widest_gap / math.pi)
    for order in ORDERS:
        if asymmetry(context.sections(len(image)), image, order) > allowed:
            continue
        symmetric = solve(context, solution.strips, solution.members, order, rounds=2)
        if len(symmetric.members) < len(solution.members):  # What contradicts a symmetry is no junk.
            continue
        gains = ((solution.held_out / solution.rows.variances) / (symmetric.held_out / symmetric.rows.variances)).log()
        gain, error = float(gains.mean()), DECISIVE * float(gains.std()) / math.sqrt(len(gains))
        # An even order shows in every strip, as a mirror line along its axis. An odd one shows only in a repeat.
        repeated = math.pi - solution.widest_gap > REPEAT * math.pi / order
        if gain > (-TIE if order % 2 == 0 or repeated else error):
            return symmetric
        if gain > -error:
            solution = replace(solution, offered=solution.offered or order)
    return solution

"""Finding a rotational symmetry: one that the image nearly has is kept if held-out strips prefer it."""

from dataclasses import replace

import torch

from tomokit_filament.model.likeness import asymmetry
from tomokit_filament.solving.context import Context
from tomokit_filament.solving.refinement import Refinement
from tomokit_filament.solving.single import mended
from tomokit_filament.solving.solution import Solution

ORDERS = (6, 5, 4, 3, 2)
NEARLY = 0.3  # The share of an image's detail that may break a symmetry which is worth trying.
DECISIVE = 2.0  # Standard errors.


def with_symmetry(context: Context, solution: Solution) -> Solution:
    """With the highest order that the data support.

    An even order shows in every strip, as a mirror line along its axis. An odd one shows only between strips, so it
    needs a decisive gain, and is otherwise offered.
    """
    if context.symmetry is not None:
        return solution
    for order in ORDERS:
        if asymmetry(context.sections(solution.fit.images.shape[-1]), solution.fit.images[0], order) > NEARLY:
            continue
        refinement = Refinement(context, solution.strips, solution.sweep, order)
        fit, held_out = mended(refinement, replace(solution.fit, centres=torch.zeros_like(solution.fit.centres)))
        gains = (solution.held_out / held_out).log()
        error = DECISIVE * float(gains.std()) / len(gains) ** 0.5 if len(gains) > 1 else torch.inf
        if gains.mean() > (error if order % 2 else 0):
            misfits = refinement.joint.misfits(fit)[0]
            return replace(solution, rows=refinement.rows, fit=fit, misfits=misfits, held_out=held_out, order=order)
        if gains.mean() > -error:
            solution = replace(solution, offered=solution.offered or order)
    return solution

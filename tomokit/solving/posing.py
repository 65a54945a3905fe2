"""From prepared projections to the Problem that a solver sees."""

import math
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.errors import InputError
from tomokit.interfaces import Problem
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings

# One offset for all is known only once the angles are, so the solver is left to move each projection.
SOLVER_SHIFTS: dict[str, Literal["auto", "none", "each"]] = {
    "auto": "auto",
    "none": "none",
    "axis": "each",
    "each": "each",
}

MOST_NOISE = 2.0
"""Pure noise has a σ of once its root mean square. One well above that was given in other units, such as counts."""


def pose(prepared: Prepared, settings: Settings) -> Problem:
    """The problem of explaining `prepared` with the parts that `settings` names."""
    scale = unit_scale(prepared.layers[:, 0])
    if (share := prepared.sigma * scale / (prepared.layers.shape[-1] / 4)) > MOST_NOISE:
        raise InputError(
            f"A noise level of {prepared.full_sigma:.4g} is {share:.3g} times the size of the data themselves. "
            "Give --sigma in the units of the line integrals; `tomokit info` shows an estimate."
        )
    angles = known_angles(prepared, settings) if settings.solver.needs_angles else None
    return assemble(
        settings,
        prepared.layers * np.float32(scale),
        sigma=prepared.sigma * scale,
        angles=angles,
        ordered=settings.run.ordered,
        shifts=SOLVER_SHIFTS[prepared.shifts],
    )


def assemble(settings: Settings, layers: Any, *, angles: Any = None, seed: int | None = None, **fields: Any) -> Problem:
    """Put `layers` (L, C, size), already scaled, on the device, and build the parts at their size."""
    device = settings.device
    representation = settings.representation.build(layers.shape[-1], device)
    return Problem(
        layers=torch.as_tensor(layers, dtype=torch.float32, device=device).contiguous(),
        angles=None if angles is None else torch.as_tensor(angles, dtype=torch.float32, device=device),
        projector=settings.projector.build(representation),
        angle_model=settings.angle_model.build(device=device),
        registry=settings.registry,
        generator=torch.Generator(device).manual_seed(settings.run.seed if seed is None else seed),
        **fields,
    )


def unit_scale(projections: NDArray[np.float32]) -> float:
    """The factor that brings `projections` (L, size) to a root mean square of size/4."""
    # einsum sums in float64 with no copy, so neither tiny nor huge units overflow.
    power = np.einsum("ij,ij->", projections, projections, dtype=np.float64) / projections.size
    return projections.shape[-1] / 4 / math.sqrt(power) if power > 0 else 1.0


def input_count(prepared: Prepared) -> int:
    return len(prepared.kept) + len(prepared.left_out)


def given_angles(prepared: Prepared, settings: Settings) -> NDArray[np.float64] | None:
    """The kept projections' angles from --angles, else from --init if it has one for each projection."""
    count = input_count(prepared)
    if settings.angles is not None:
        if len(settings.angles) != count:
            raise InputError(f"--angles has {len(settings.angles)} angles, but the input has {count} projections.")
        return settings.angles[prepared.kept]
    earlier = settings.earlier
    if earlier is not None and earlier.angles is not None and earlier.angles.shape == (count,):
        return earlier.angles[prepared.kept]
    return None


def known_angles(prepared: Prepared, settings: Settings) -> NDArray[np.float64]:
    """The angles for a solver that needs them: those given, else those that the file records."""
    angles = given_angles(prepared, settings)
    if angles is None and prepared.recorded_angles is not None:
        angles = prepared.recorded_angles[prepared.kept]
    if angles is None or not np.isfinite(angles).any():
        reasons = [note for note in prepared.decisions if note.startswith("Angles:")]
        if settings.earlier is not None and settings.earlier.angles is not None:
            counts = f"{settings.earlier.angles.size} angles, but the input has {input_count(prepared)} projections"
            reasons.append(f"--init has {counts}.")
        raise InputError(
            f"Solver {settings.solver.name!r} needs the angles. {' '.join(reasons) or 'The input records none.'} "
            "Give them with --angles FILE or --init RESULT, or leave out --solver to have them found."
        )
    # Wrapped while still in float64: a scan of many turns would lose its precision in float32.
    return np.where(np.isfinite(angles), angles, np.nan) % (2 * np.pi)

"""From prepared projections to the Problem that a solver sees."""

import math
import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces import Instrument, Problem, Sampling
from tomokit.interfaces.stack import Stack
from tomokit.preparation.noise import FINEST_SHARE
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.solving.first_noise import with_first_noise
from tomokit.solving.instruments import first_instrument, unheeded_beam

# One offset for all is known only once the angles are, so the solver is left to move each projection.
SOLVER_SHIFTS: dict[str, Literal["auto", "none", "each"]] = {
    "auto": "auto",
    "none": "none",
    "axis": "each",
    "each": "each",
}

HELD = 1e-6
"""Radians: the spread of angles that are not to be moved."""

MOST_NOISE = 2.0
"""Pure noise has a σ of once its root mean square. One well above that was given in other units, such as counts."""


def pose(prepared: Prepared, settings: Settings) -> Problem:
    """The problem of explaining `prepared` with the parts that `settings` names."""
    if (share := prepared.sigma * unit_scale(prepared.layers[:, 0]) / (prepared.layers.shape[-1] / 4)) > MOST_NOISE:
        raise InputError(
            f"A noise level of {prepared.full_sigma:.4g} is {share:.3g} times the size of the data themselves. "
            "Give --sigma in the units of the line integrals; `tomokit info` shows an estimate."
        )
    if warning := unheeded_beam(prepared.detector, settings):
        warnings.warn(warning, stacklevel=2)
    copy, instrument = first_instrument(prepared, settings)
    instrument = with_first_noise(instrument, copy, settings)
    values = _values(copy, instrument, settings, raw=copy is not prepared)
    if copy.raw is not None and settings.solver.calibrates:
        values["raw"] = _values(copy.raw, replace(instrument, axis=copy.raw.axis), settings, raw=True)
    angles = known_angles(prepared, settings) if settings.solver.needs_angles else None
    if settings.angles is not None and not settings.solver.needs_angles:
        rough, spread = given_angles(prepared, settings), settings.run.angle_spread
        values["rough_angles"] = None if rough is None else rough % (2 * np.pi)
        values["angle_spread"] = None if spread is None else math.radians(spread)
        if prepared.placement.is_section:  # No image that fits the view explains a plate, so none can judge its tilts.
            values["angle_spread"] = HELD
    values |= {"symmetry": settings.symmetry, "classes": settings.classes, "fixed": _ruled_out(prepared, settings)}
    return assemble(settings, **values, angles=angles, ordered=settings.run.ordered is True)


def _ruled_out(prepared: Prepared, settings: Settings) -> frozenset[str]:
    """A beam that flickers adds a level to the logarithm of counts, and so no gain."""
    options = settings.prepare
    ruled_out = {"down": options.vertical == "off", "gains": options.drift != "auto" or prepared.from_counts}
    ruled_out["scales"] = options.shifts in ("none", "axis")
    if prepared.placement.is_section:
        ruled_out = dict.fromkeys(ruled_out, True)
    ruled_out |= dict.fromkeys(("slants", "nods"), options.slant != "auto")
    return frozenset(name for name in ruled_out if ruled_out[name])


def _values(prepared: Prepared, instrument: Instrument, settings: Settings, raw: bool) -> dict[str, Any]:
    """The fields of a Problem that depend on the working copy."""
    scale, width = unit_scale(prepared.layers[:, 0]), prepared.layers.shape[-1]
    sampling = Sampling(
        step=prepared.step,
        centre=0.0 if prepared.offsets is None else float(np.median(prepared.offsets)),
        scale=scale * (prepared.gain or 1),
        rows=(prepared.gain or 1) ** 2,
        unseen=prepared.unseen,
        mixed=prepared.gain is None,
        raw=raw,
    )
    instrument, sigma = replace(instrument, sampling=sampling), prepared.sigma * scale
    if not prepared.sigma_known:  # It was read from the finest detail, where coloured noise is weakest.
        sigma /= float(instrument.spectrum(width, torch.device("cpu"))[-round(FINEST_SHARE * width) :].mean().sqrt())
    layers = instrument.linearise(torch.from_numpy(prepared.layers * np.float32(scale))).numpy()
    # About an axis that is fitted, one offset for all is no shift.
    fitted_axis = (
        prepared.shifts == "axis" and (prepared.raw is None or any(prepared.unseen)) and "axis" in instrument.unknown
    )
    shifts = "none" if fitted_axis else SOLVER_SHIFTS[prepared.shifts]
    stack = prepared.whole_frames() if prepared.whole_frames is not None and settings.solver.calibrates else None
    stack = stack and replace(stack, frames=stack.frames * scale, measured=stack.measured * scale)
    return {"layers": layers, "sigma": sigma, "instrument": instrument, "shifts": shifts, "stack": stack}


def assemble(settings: Settings, layers: Any, *, seed: int | None = None, **fields: Any) -> Problem:
    """Put `layers` (L, C, size), already scaled, and any arrays on the device, and build the parts at their size.

    The field `raw` is a dictionary of those fields in which `Problem.raw` differs.
    """
    device, raw = settings.device, fields.pop("raw", None)

    def placed(value: Any) -> Any:
        if isinstance(value, Stack):
            return value.to(device)
        is_array = isinstance(value, np.ndarray | Tensor)
        return torch.as_tensor(value, dtype=torch.float32, device=device).contiguous() if is_array else value

    problem = Problem(
        layers=placed(layers),
        projector=settings.projector.build(settings.representation.build(layers.shape[-1], device)),
        angle_model=settings.angle_model.build(device=device),
        volume_projector=settings.volume_projector.build(),
        prior=settings.prior,
        registry=settings.registry,
        generator=torch.Generator(device).manual_seed(settings.run.seed if seed is None else seed),
        **{name: placed(value) for name, value in fields.items()},
    )
    return (
        problem
        if raw is None
        else replace(problem, raw=replace(problem, **{name: placed(value) for name, value in raw.items()}))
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

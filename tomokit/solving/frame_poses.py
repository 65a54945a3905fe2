"""A stack's poses within its frames: what preparation undid, and what the solver found, as one."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Estimate
from tomokit.preparation.line_integrals import LineIntegrals
from tomokit.preparation.prepared import Prepared
from tomokit.preparation.statistics import columns_from_centre
from tomokit.result import Result
from tomokit.solving.slabs import centred

Values = NDArray[np.float64]

GAINS = "frame_gains"
"""Their name among a result's `details`."""


def straightened(prepared: Prepared, estimate: Estimate, shifts: Values | None) -> tuple[Prepared, Values | None]:
    """With all of the estimate's poses but the `shifts` undone in the line integrals, and the shifts that remain."""
    integrals, count = prepared.line_integrals, len(prepared.kept)
    if not isinstance(integrals, LineIntegrals):
        return prepared, shifts
    if estimate.gains is not None:
        integrals = replace(integrals, gains=_values(estimate.gains, count).astype(np.float32))
    if estimate.slants is None and estimate.heights is None and estimate.scales is None:
        return replace(prepared, line_integrals=integrals), shifts
    (slants, heights), turns = undone(prepared), _values(estimate.slants, count)
    before, across = 1 if integrals.scales is None else integrals.scales, recorded_shifts(prepared)
    scales = before * (1 if estimate.scales is None else _values(estimate.scales, count))
    # The solver turns and magnifies about the middle of the chosen rows, and the line integrals about the detector's.
    down = integrals.off_centre + prepared.step * _values(estimate.heights, count)
    centres = before * ((0 if shifts is None else np.nan_to_num(shifts)) + 1j * down) + across + 1j * heights
    centres = np.exp(1j * turns) * centres - across - 1j * scales * integrals.off_centre
    if integrals.shape[1] > 1:
        integrals = replace(integrals, slants=slants + turns, heights=centres.imag)
    if estimate.scales is not None:
        integrals = replace(integrals, scales=np.asarray(scales))
    shifts = centres.real / scales if shifts is not None or turns.any() else None
    return replace(prepared, line_integrals=integrals), shifts


def undone(prepared: Prepared) -> tuple[Values, Values]:
    """(kept,) each: the slants and the heights that the line integrals are without, after any quarter turn."""
    slants, heights = (getattr(prepared.line_integrals, name, None) for name in ("slants", "heights"))
    nothing = np.zeros(len(prepared.kept))
    return nothing if slants is None else slants, nothing if heights is None else heights


def recorded_shifts(prepared: Prepared) -> Values:
    """(kept,): the shifts across the axis that the line integrals are without."""
    across = getattr(prepared.line_integrals, "across", None)
    return np.zeros(len(prepared.kept)) if across is None else across


def pose_fields(prepared: Prepared, estimate: Estimate) -> dict[str, Values]:
    """Those of the `slants`, `heights`, `nods` and `magnifications` (kept,) that there are."""
    slants, heights = undone(prepared)
    nods = _values(estimate.nods, len(slants))
    fields = {"slants": slants + prepared.quarters * math.pi / 2, "heights": heights, "nods": nods}
    scales = getattr(prepared.line_integrals, "scales", None)
    fields["magnifications"] = np.zeros(len(slants)) if scales is None else scales
    return {name: values for name, values in fields.items() if values.any()}


def pose_notes(fields: dict[str, Values]) -> tuple[str, ...]:
    parts = []
    for name, words in (("slants", "slants within the frames"), ("nods", "nods towards the beam")):
        if name in fields:
            mean, spread = np.degrees([fields[name].mean(), fields[name].std()])
            parts.append(f"the axis {words} by {mean:+z.2f}°" + f" ± {spread:.2f}°" * bool(spread > 0.005))
    if "magnifications" in fields:
        parts.append(f"the magnification varies by {fields['magnifications'].std():.1%}")
    if "heights" in fields:
        parts.append(f"the frames move along it by {fields['heights'].std():.2f} pixels, root mean square")
    return (f"Poses: {'; '.join(parts)} (slant=DEGREES, vertical=off).",) if parts else ()


@dataclass(frozen=True)
class AlignedFrames:
    """A stack's line integrals in the input's order, with the axis upright and centred. What is missing is zero."""

    integrals: Any
    places: dict[int, int]
    shifts: Values

    @classmethod
    def of(cls, prepared: Prepared, result: Result) -> "AlignedFrames":
        if prepared.raw is not None and (result.instrument or {}).get("raw"):
            prepared = prepared.raw
        integrals, kept = prepared.line_integrals, prepared.kept
        if isinstance(integrals, LineIntegrals):
            integrals = replace(integrals, across=None)  # The result's shifts hold these.
        if isinstance(integrals, LineIntegrals) and not (result.slants is None and result.heights is None):
            slants, heights = (
                np.zeros(len(kept)) if each is None else each[kept] for each in (result.slants, result.heights)
            )
            slants = slants - prepared.quarters * math.pi / 2
            integrals = replace(integrals, slants=np.nan_to_num(slants), heights=np.nan_to_num(heights))
        shifts = np.zeros(len(result.angles)) if result.shifts is None else result.shifts
        if isinstance(integrals, LineIntegrals) and result.magnifications is not None:
            integrals = replace(integrals, scales=np.nan_to_num(result.magnifications[kept], nan=1))
            shifts = shifts / result.magnifications
        if isinstance(integrals, LineIntegrals) and GAINS in result.details:
            integrals = replace(integrals, gains=np.nan_to_num(result.details[GAINS][kept], nan=1))
        places = {number: place for place, number in enumerate(kept.tolist()) if np.isfinite(result.angles[number])}
        return cls(integrals, places, shifts)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.shifts), *self.integrals.shape[1:]

    def __getitem__(self, number: int) -> NDArray[np.float32]:
        if number not in self.places:
            return np.zeros(self.shape[1:], np.float32)
        place, shift = self.places[number], self.shifts[number]
        frame = torch.from_numpy(np.array(self.integrals[place], np.float32))
        aligned = centred(frame[None], torch.tensor([shift]), 0)[0].numpy()
        if isinstance(self.integrals, LineIntegrals):
            aligned[~self.integrals.measured(np.array([place]), columns_from_centre(self.shape[2]) + shift)[0]] = 0
        return aligned


def _values(tensor: Tensor | None, count: int) -> Values:
    return np.zeros(count) if tensor is None else tensor.detach().cpu().double().nan_to_num().numpy()

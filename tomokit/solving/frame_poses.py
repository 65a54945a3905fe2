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
from tomokit.result import Result
from tomokit.solving.slabs import centred

Values = NDArray[np.float64]


def straightened(prepared: Prepared, estimate: Estimate, shifts: Values | None) -> tuple[Prepared, Values | None]:
    """With the estimate's slants and heights undone in the line integrals too, and the `shifts` that then remain."""
    integrals = prepared.line_integrals
    if (estimate.slants is None and estimate.heights is None) or not isinstance(integrals, LineIntegrals):
        return prepared, shifts
    count, (slants, heights) = len(prepared.kept), undone(prepared)
    turns = _values(estimate.slants, count)
    centres = (0 if shifts is None else shifts) + 1j * (heights + prepared.step * _values(estimate.heights, count))
    centres = np.exp(1j * turns) * np.nan_to_num(centres)
    aligned = replace(integrals, slants=slants + turns, heights=centres.imag)
    return replace(prepared, line_integrals=aligned), centres.real if shifts is not None or turns.any() else None


def undone(prepared: Prepared) -> tuple[Values, Values]:
    """(kept,) each: the slants and the heights that the line integrals are without, after any quarter turn."""
    slants, heights = (getattr(prepared.line_integrals, name, None) for name in ("slants", "heights"))
    nothing = np.zeros(len(prepared.kept))
    return nothing if slants is None else slants, nothing if heights is None else heights


def pose_fields(prepared: Prepared, estimate: Estimate) -> dict[str, Values]:
    """Those of a stack's `slants`, `heights` and `nods` (kept,) that are not all zero."""
    slants, heights = undone(prepared)
    nods = _values(estimate.nods, len(slants))
    fields = {"slants": slants + prepared.quarters * math.pi / 2, "heights": heights, "nods": nods}
    return {name: values for name, values in fields.items() if values.any()}


def pose_notes(fields: dict[str, Values]) -> tuple[str, ...]:
    parts = []
    for name, words in (("slants", "slants within the frames"), ("nods", "nods towards the beam")):
        if name in fields:
            mean, spread = np.degrees([fields[name].mean(), fields[name].std()])
            parts.append(f"the axis {words} by {mean:+z.2f}°" + f" ± {spread:.2f}°" * bool(spread > 0.005))
    if "heights" in fields:
        parts.append(f"the frames move along it by {fields['heights'].std():.2f} pixels, root mean square")
    return (f"Poses: {'; '.join(parts)} (slant=DEGREES, vertical=off).",) if parts else ()


@dataclass(frozen=True)
class AlignedFrames:
    """A stack's line integrals in the input's order, with the axis upright and centred. Frames left out are zero."""

    integrals: Any
    places: dict[int, int]
    shifts: Values

    @classmethod
    def of(cls, prepared: Prepared, result: Result) -> "AlignedFrames":
        if prepared.raw is not None and (result.instrument or {}).get("raw"):
            prepared = prepared.raw
        integrals, kept = prepared.line_integrals, prepared.kept
        if isinstance(integrals, LineIntegrals) and not (result.slants is None and result.heights is None):
            slants, heights = (
                np.zeros(len(kept)) if each is None else each[kept] for each in (result.slants, result.heights)
            )
            slants = slants - prepared.quarters * math.pi / 2
            integrals = replace(integrals, slants=np.nan_to_num(slants), heights=np.nan_to_num(heights))
        places = {number: place for place, number in enumerate(kept.tolist()) if np.isfinite(result.angles[number])}
        return cls(integrals, places, np.zeros(len(result.angles)) if result.shifts is None else result.shifts)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.shifts), *self.integrals.shape[1:]

    def __getitem__(self, number: int) -> NDArray[np.float32]:
        if number not in self.places:
            return np.zeros(self.shape[1:], np.float32)
        frame = torch.from_numpy(np.array(self.integrals[self.places[number]], np.float32))
        return centred(frame[None], torch.tensor([self.shifts[number]]), 0)[0].numpy()


def _values(tensor: Tensor | None, count: int) -> Values:
    return np.zeros(count) if tensor is None else tensor.detach().cpu().double().nan_to_num().numpy()

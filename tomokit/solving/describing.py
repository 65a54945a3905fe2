"""What a result says of its instrument."""

from collections.abc import Iterator

import numpy as np
import torch

from tomokit.interfaces import Finding, Instrument
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.solving.handedness import counts_clockwise
from tomokit.solving.instruments import records_a_fan, unheeded_beam
from tomokit.solving.slabs import detector_sigma

INTERIOR = Finding(
    "doubtful",
    "The object is wider than the view, so the image's level is uncertain, most of all towards its rim.",
    "Edges and angles are less affected. For true values, the whole object has to be in view from some side.",
)


def fan_angle(instrument: Instrument) -> float:
    """Half the angle that the detector's width spans at the source, in radians."""
    if instrument.beam is None:
        return 0.0
    ends = torch.tensor([-0.5, 0.5]) * instrument.detector.width
    return abs(float(instrument.beam.rays(ends, instrument.beam_parameters)[0].diff())) / 2


def instrument_notes(instrument: Instrument, prepared: Prepared, settings: Settings) -> Iterator[str]:
    """A line each for the beam, the response and the noise, saying where it came from."""

    def origin(name: str, given: bool, present: bool) -> str:
        if not instrument.unknown.isdisjoint({name, f"{name}_parameters"}) and not given:
            return "as the data show"
        return "as given" if given else "as in the result given with --init" if present else "by assumption"

    beam, noise, fitted = instrument.beam, instrument.noise, len(instrument.beam_parameters) > 0
    source = origin("beam", settings.beam is not None and not fitted, beam is not None)
    if beam is not None and settings.beam is None and records_a_fan(instrument.detector):
        source = "as the file records"
    sense = ", with angles that count clockwise" if counts_clockwise(instrument) else ""
    yield f"Beam: {beam.describe(instrument.beam_parameters) if beam else 'parallel'}{sense}, {source} (--beam)."

    source, response = origin("hardening", settings.run.hardening != "auto", bool(instrument.hardening)), "linear"
    if instrument.hardening:
        longest = np.quantile(np.abs(prepared.line_integrals[:: 1 + len(prepared.kept) // 64, prepared.middle]), 0.99)
        loss = 1 - instrument.hardening * longest / np.expm1(instrument.hardening * longest)
        response = f"beam hardening of {instrument.hardening:.4g}, which took {loss:.0%} from the darkest rays"
    yield f"Response: {response}, {source} (hardening=auto|K)."

    source = origin("noise", settings.noise is not None, noise is not None)
    if settings.noise is None and noise is not None and prepared.from_counts:
        source = "as the data show"
    if (sigma := detector_sigma(prepared, instrument)) != prepared.full_sigma:
        source += f"; by this model, σ = {sigma:.4g}"
    yield f"Noise model: {noise.describe(instrument.noise_parameters) if noise else 'white'}, {source} (--noise)."


def projector_notes(settings: Settings) -> Iterator[str]:
    """What becomes of a projector that the user chose."""
    chosen = settings.projector.part
    if chosen is not settings.registry.projector_for(settings.representation.part):
        yield (
            f"Projector: {chosen.name!r} finds the angles and makes the image. A search at a smaller size and the "
            "verdict use the usual one if, and only if, that gives the same projections (--projector)."
        )


def instrument_findings(prepared: Prepared, settings: Settings) -> Iterator[Finding]:
    if warning := unheeded_beam(prepared.detector, settings):
        yield Finding("doubtful", warning, "Use a solver that honours the beam, such as march.")
    if prepared.interior:
        yield INTERIOR

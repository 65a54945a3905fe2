"""The instrument that a run starts with: what the options, the file and an earlier result say of it."""

import math
from dataclasses import replace

import torch

from tomokit.errors import InputError
from tomokit.interfaces import Beam, Detector, Estimate, Instrument
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.storage.instrument_record import PARTS, PLAIN_FIELDS, Record

RECORDED_BEAMS, FEW_ROWS = ("fan", "cone"), 4
"""What a source at a recorded distance gives: the first for at most so many rows, and the second for more."""

NEGLIGIBLE_TILT = 0.1
"""In pixels at the image's rim. A synchrotron's source is so far away that its rays part by less."""


def first_instrument(prepared: Prepared, settings: Settings) -> tuple[Prepared, Instrument]:
    """The working copy that the solver starts from, and its instrument, before any noise model is fitted."""
    detector, record = prepared.detector, settings.earlier and settings.earlier.instrument
    instrument = Instrument(detector=detector)
    if settings.solver.honours_instrument:
        if record and record["width"] == detector.width:
            instrument = replace(restored(record, instrument, settings), sigma=None)
        instrument = _with_given_beam(instrument, prepared.line_integrals.shape[1], settings)
    if settings.run.hardening != "auto":
        instrument = replace(instrument, hardening=settings.run.hardening)
    instrument = replace(instrument, axis=0.0)
    # A fan or beam hardening makes the centroids and the masses vary by themselves.
    if prepared.raw and prepared.steady and (instrument.hardening or not instrument.is_parallel(detector.width)):
        prepared = prepared.raw
    return prepared, replace(instrument, axis=prepared.axis, unknown=_unknown(prepared, instrument, settings))


def as_solved(prepared: Prepared, estimate: Estimate, settings: Settings) -> tuple[Prepared, Instrument]:
    """The working copy that `estimate` explains, and through which instrument."""
    if (instrument := estimate.instrument) is None:
        return first_instrument(prepared, settings)
    return prepared.raw if prepared.raw is not None and instrument.sampling.raw else prepared, instrument


def restored(record: Record, like: Instrument, settings: Settings) -> Instrument:
    """The instrument of `record`, with the detector, the sampling and the open questions of `like`."""
    values = {name: record[name] for name in PLAIN_FIELDS}
    for name, kind in PARTS.items():
        stored, chosen = record[name], getattr(settings, name)
        values[name], values[f"{name}_parameters"] = None, torch.tensor(stored["parameters"] if stored else [])
        if stored:
            is_chosen = chosen is not None and chosen.part.name == stored["name"]
            part = chosen.part if is_chosen else settings.registry.get(kind, stored["name"])
            values[name] = part(like.detector, **stored["options"])
    return replace(like, **values)


def source_distance(instrument: Instrument) -> float:
    """In detector pixels, with its sign as `project_volume` takes it. It is infinite unless the beam is a cone."""
    if instrument.beam is None:
        return math.inf
    return instrument.beam.source_distance(instrument.beam_parameters) * (-1 if instrument.clockwise else 1)


def records_a_fan(detector: Detector) -> bool:
    if not (detector.source_distance and detector.pixel_size):
        return False
    return (detector.width / 2) ** 2 * detector.pixel_size / detector.source_distance > NEGLIGIBLE_TILT


def unheeded_beam(detector: Detector, settings: Settings) -> str | None:
    """A warning, if the file records a beam that the solver cannot honour."""
    if settings.beam is None and records_a_fan(detector) and not settings.solver.honours_instrument:
        return f"The file records a fan beam, which solver {settings.solver.name!r} takes as parallel."
    return None


def _with_given_beam(instrument: Instrument, rows: int, settings: Settings) -> Instrument:
    if settings.beam is not None:
        beam = settings.beam.build(instrument.detector)
    elif records_a_fan(instrument.detector):
        beam = settings.registry.get(Beam, RECORDED_BEAMS[rows > FEW_ROWS])(instrument.detector)
    else:
        return instrument
    parameters = beam.initial()
    related = isinstance(beam, type(instrument.beam)) or isinstance(instrument.beam, type(beam))
    if related and parameters.shape == instrument.beam_parameters.shape:
        return replace(instrument, beam=beam)
    if len(parameters) and not settings.solver.calibrates:
        raise InputError(
            f"Solver {settings.solver.name!r} cannot fit the beam {beam.name!r}. Give its numbers with --set, as "
            f"`tomokit plugins {beam.name}` lists them, or take them from a result of march with --init."
        )
    return replace(instrument, beam=beam, beam_parameters=parameters, clockwise=False)


def _unknown(prepared: Prepared, instrument: Instrument, settings: Settings) -> frozenset[str]:
    beam_given, level_open = (
        settings.beam is not None or records_a_fan(prepared.detector),
        settings.prepare.sigma is None,
    )
    open_questions = {
        "beam": not beam_given,
        "beam_parameters": beam_given and len(instrument.beam_parameters) > 0,
        "axis": prepared.shifts != "none" and settings.prepare.axis is None,
        "hardening": settings.run.hardening == "auto" and prepared.gain is not None,
        "noise": settings.noise is None and level_open,
        "noise_parameters": settings.noise is not None and level_open and prepared.gain is not None,
    }
    calibrates = settings.solver.calibrates and not prepared.placement.is_section
    return frozenset(name for name, is_open in open_questions.items() if is_open and calibrates)

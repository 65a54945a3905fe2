"""An instrument as plain data, for results and checkpoints."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch

from tomokit.interfaces import Beam, Instrument, NoiseModel

if TYPE_CHECKING:
    from tomokit.settings import Settings

Record = dict[str, Any]

PLAIN_FIELDS = ("clockwise", "axis", "hardening", "noise_gain", "sigma")
PARTS: dict[str, Any] = {"beam": Beam, "noise": NoiseModel}


def record_of(instrument: Instrument) -> Record:
    record: Record = {name: getattr(instrument, name) for name in PLAIN_FIELDS}
    for name in PARTS:
        part, parameters = getattr(instrument, name), getattr(instrument, f"{name}_parameters").tolist()
        record[name] = part and {
            "name": part.name,
            "options": part.options.model_dump(mode="json"),
            "parameters": parameters,
        }
    return record | {"width": instrument.detector.width, "raw": instrument.sampling.raw}


def restored(record: Record, like: Instrument, settings: "Settings") -> Instrument:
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

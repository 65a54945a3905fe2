"""An instrument as plain data, for results and checkpoints."""

from typing import Any

from tomokit.interfaces import Beam, Instrument, NoiseModel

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

"""Lengths as files state them."""

import math

METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "micron": 1e-6, "nm": 1e-9}


def in_metres(length: float, unit: str) -> float | None:
    """None if the unit is unknown, or the length is no pixel's."""
    value = length * METRES.get(unit.lower().rstrip("s"), 0)
    return value if 0 < value < math.inf else None

"""The cases of the suite `default`: what each one simulates, and what its run is told."""

import math
from typing import Any, NamedTuple


class Case(NamedTuple):
    title: str
    recipe: dict[str, Any]

    control: str | None = None
    """The case of the same group that lacks this one's effect."""

    order: int = 1
    """The rotational symmetry that the object is given. An odd order cannot be found, so the run is told it."""

    second_share: float = 0.0
    """The share of the projections that show a second object of the same mass."""

    whole: bool = True
    """Whether the data determine the whole object. If not, a PSNR over all pixels means nothing."""


def groups(quick: bool) -> dict[str, dict[str, Case]]:
    """The cases by group and name. Quick ones are narrower, and have fewer projections."""
    wide, narrow, solid = (24, 24, 16) if quick else (101, 64, 48)

    def scan(subject: str, size: int, count: int, snr: float, **more: Any) -> dict[str, Any]:
        return {"object": subject, "size": size, "count": max(40, count // 10) if quick else count, "snr": snr, **more}

    phantoms = {
        f"{name}-{noise}": Case(f"{name}, {words}", scan(name, wide, count, snr))
        for name in ("chest", "abdomen", "molecule")
        for noise, words, count, snr in (("clean", "clean", 2000, math.inf), ("snr3", "SNR 3", 20_000, 3.0))
    }
    noisy, sharp = scan("chest", narrow, 3000, 10), scan("chest", narrow, 400, 300, turn="full")
    edge = {"detector_width": narrow * 11 // 16, "axis_offset": -narrow * 5 / 32}
    instruments = {
        "white": Case("Control: white noise at SNR 10", noisy),
        "coloured": Case("Noise blurred by one pixel", noisy | {"noise_blur": 1}, "white"),
        "photons": Case("100 photons a pixel", noisy | {"snr": math.inf, "photons": 100}, "white"),
        "wild": Case("0.3% wild pixels", noisy | {"wild_pixels": 0.003}, "white"),
        "shifts": Case("Shifts of up to 2 pixels", noisy | {"jitter": 2}, "white"),
        "parallel": Case("Control: a parallel beam at SNR 300", sharp),
        "fan": Case("A fan of 12°", sharp | {"fan_degrees": 12}, "parallel"),
        "hardening": Case("Beam hardening", sharp | {"hardening": 0.55}, "parallel"),
        "edge": Case("The axis near the detector's edge", sharp | edge, "parallel"),
        "wide": Case("An object wider than the detector", sharp | {"detector_width": narrow * 3 // 4}, whole=False),
    }
    stack, shaky = scan("ellipsoids", solid, 150, 30, turn="full"), {"jitter": 2, "vertical_jitter": 2}
    tilts = scan("ellipsoids", solid, 61, 10, tilt_degrees=60, angle_error_degrees=1, slant_degrees=10, **shaky)
    stacks = {
        "upright": Case("Control: an upright, steady axis", stack),
        "shaky": Case("Shifts of up to 2 pixels each way", stack | shaky, "upright"),
        "slanted": Case("An axis slanted by 10°", stack | {"slant_degrees": 10}, "upright"),
        "wobbly": Case("Slants and nods of 2°", stack | {"wobble_degrees": 2}, "upright"),
        "cone": Case("A cone of 12°", stack | {"fan_degrees": 12}, "upright"),
        "tilts": Case("A tilt series to ±60°, given angles that are 1° off", tilts),
    }
    symmetric = scan("demo", narrow, 3000, 10, turn="full")
    objects = {
        "twofold": Case("2-fold symmetry", symmetric, order=2),
        "threefold": Case("3-fold symmetry, given", symmetric, order=3),
        "rare": Case("5% show a second object", noisy, second_share=0.05),
        "even": Case("50% show a second object", noisy, second_share=0.5),
    }
    return {"phantoms": phantoms, "instruments": instruments, "stacks": stacks, "objects": objects}

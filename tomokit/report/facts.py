"""A result in a few words and numbers."""

import numpy as np

from tomokit.reconstruction import Reconstruction
from tomokit.report.scale import ANGSTROM, Scale


def facts(result: Reconstruction) -> dict[str, str]:
    """What sums any result up."""
    used = np.isfinite(result.angles)
    spread = result.angle_uncertainty[np.isfinite(result.angle_uncertainty)]
    total = "" if used.all() else f" of {len(used):,}"
    return {
        "Solver": result.solver,
        "Projections": f"{used.sum():,}{total}",
        "Resolution": Scale.of(result).length(result.resolution) if np.isfinite(result.resolution) else "unknown",
        "Angle uncertainty": f"{np.degrees(np.median(spread)):.2g}°" if len(spread) else "unknown",
    }


def object_facts(result: Reconstruction) -> dict[str, str]:
    """What only some results have: a symmetry, a twist or several objects."""
    found = {}
    if result.symmetry > 1:
        found["Symmetry"] = f"{result.symmetry}-fold"
    if result.crossover is not None:
        found["Crossover"] = f"{result.crossover / ANGSTROM:.0f} Å"
    if result.images is not None:
        found["Objects"] = f"{len(result.images)} ({', '.join(f'{share:.0%}' for share in result.shares)})"
    return found


def instrument_facts(result: Reconstruction) -> dict[str, str]:
    """What measured the data, in a word or two each. None is sought for a filament."""
    if result.crossover is not None:
        return {}
    return {
        "Beam": f"{result.beam}, {np.degrees(result.fan_angle):.1f}°" if result.fan_angle else result.beam,
        "Response": "hardened" if result.hardening else "linear",
        "Noise": result.noise,
    }


def detail_shapes(result: Reconstruction) -> dict[str, str]:
    """Each of the `details`: its value if that is one number, and otherwise its shape."""
    return {
        name: f"{np.asarray(values).item():.4g}"
        if np.size(values) == 1 and np.asarray(values).dtype.kind in "iuf"
        else f"{' × '.join(map(str, np.shape(values))) or 1} values"
        for name, values in result.details.items()
    }


def extent(result: Reconstruction) -> str:
    """The size of the image or the volume, and of its pixels if that is known."""
    scale = Scale.of(result)
    slices = "" if result.volume is None else f"{result.volume.shape[0]} slices of "
    pixels = f" of {scale.length(1)}" if scale.is_physical else ""
    return f"{slices}{' × '.join(map(str, result.image.shape))} pixels{pixels}"


def object_names(result: Reconstruction) -> list[str]:
    """A label for each of several objects, numbered as in `classes`."""
    return [f"Object {number}: {share:.0%}" for number, share in enumerate(result.shares)]


def one_line(result: Reconstruction) -> str:
    """The verdict and the facts, as `repr` gives them."""
    words = [f"{name.lower()} {value}" for name, value in (facts(result) | object_facts(result)).items()]
    counts = {"exhibits": len(result.exhibits), "details": len(result.details)}
    words += [f"{name} {count}" for name, count in counts.items() if count]
    return f"<Result: {result.verdict}; {extent(result)}; {'; '.join(words)}>"

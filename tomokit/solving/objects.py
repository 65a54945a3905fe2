"""One result from those of several objects."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.result import Result


def merged(results: list[Result]) -> Result:
    """The first one, with the others' images, and each projection's pose from the one that placed it."""
    first, placed = results[0], np.stack([np.isfinite(each.angles) for each in results])
    classes = np.where(placed.any(0), placed.argmax(0), -1)

    def chosen(name: str) -> NDArray[Any]:
        values = [getattr(each, name) for each in results]
        return np.choose(
            classes.clip(0),
            [0 * each.angles if own is None else own for each, own in zip(results, values, strict=True)],
        )

    shares = ", ".join(f"{share:.1%}" for share in placed.sum(1) / placed.sum())
    return replace(
        first,
        images=np.stack([each.image for each in results]),
        classes=classes,
        pmfs=np.stack([each.pmf for each in results]),
        angles=chosen("angles"),
        shifts=chosen("shifts") if any(each.shifts is not None for each in results) else None,
        angle_uncertainty=chosen("angle_uncertainty"),
        residuals=chosen("residuals"),
        left_out={index: reason for index, reason in first.left_out.items() if classes[index] < 0},
        notes=(
            *first.notes,
            f"Classes: the projections show {len(results)} objects, with shares of {shares} (--classes).",
        ),
    )

"""A trial on the class averages of a twisted filament."""

import math
import time
from typing import Any

import numpy as np
from scipy import ndimage

from tomokit.bench.study import Outcome
from tomokit.bench.trials import evidence, true_resolution
from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.metrics import align_image
from tomokit.metrics.images import correlation
from tomokit.pipeline import reconstruct
from tomokit.simulation import project

PIXEL = 4e-10  # Metres.
BLOBS, REACH = 30, 0.2  # The cross-section's blobs lie within this share of the box from its axis.

RIGHT, WRONG = 0.96, 0.9
"""Correlations with the truth. They stand in for the gap to an oracle run, as no filament starts from the truth."""


def filament_trial(recipe: dict[str, Any], device: str) -> Outcome:
    """`recipe` gives the `count` of class averages, their `size` and `snr`, and a `seed`."""
    began, size, rng = time.perf_counter(), recipe["size"], np.random.default_rng(recipe["seed"])
    image, places = (
        np.zeros((size, size)),
        REACH * size * np.sqrt(rng.random(BLOBS)) * np.exp(2j * np.pi * rng.random(BLOBS)),
    )
    np.add.at(image, tuple((part + (size - 1) / 2).round().astype(int) for part in (places.real, places.imag)), 1)
    image, along = ndimage.gaussian_filter(image, 1), np.arange(size) * np.pi * PIXEL / rng.uniform(6e-8, 1e-7)
    clean = np.stack([project(image, rng.uniform(0, 2 * np.pi) + along).T for _ in range(recipe["count"])])
    clean[::2] = clean[::2, ::-1, ::-1]
    frames = clean + clean.std() / math.sqrt(recipe["snr"]) * rng.standard_normal(clean.shape)
    try:
        result = reconstruct(Scan(frames=frames, axes="theta:y:x", pixel_size=PIXEL), filament=True, device=device)
    except InputError as refusal:
        return Outcome({"verdict": "refused", "findings": str(refusal), "gap": math.inf})
    aligned = align_image(result.image * (image.std() / result.image.std()), image)
    cc = correlation(aligned, image)
    row = {"cc": cc, "gap": 0.0 if cc >= RIGHT else 2.0 if cc >= WRONG else math.inf, **evidence(result)}
    return Outcome(row | {"true_resolution": true_resolution(aligned, image), "seconds": time.perf_counter() - began})

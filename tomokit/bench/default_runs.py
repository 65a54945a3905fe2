"""Simulating, running and scoring one case of the suite `default`."""

import math
import time
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.bench.default_cases import Case
from tomokit.bench.study import Outcome, Row, Study
from tomokit.interfaces import Scan
from tomokit.metrics import aligned_psnr, angle_errors, evaluate
from tomokit.pipeline import reconstruct
from tomokit.result import Result
from tomokit.simulation import phantom, simulate

SECOND_OBJECT = "abdomen"


def measure(case: Case, study: Study) -> Outcome:
    kind = _mixture if case.second_share else _symmetric if case.order > 1 else _single
    return Outcome(kind(case, study))


def _run(scan: Scan, study: Study, **told: Any) -> tuple[Result, Row]:
    """The default solver on the frames and flats alone, and what the run cost and said of itself."""
    began, cpu_began = time.perf_counter(), time.process_time()
    result = reconstruct(Scan(frames=scan.frames, flats=scan.flats), options=study.haste, device=study.device, **told)
    cost = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - cpu_began}
    doubts = " | ".join(finding.reason for finding in result.findings if finding.verdict != "reliable")
    return result, cost | {"verdict": result.verdict, "found": _found(result), "doubts": doubts}


def _found(result: Result) -> str:
    """How the result departs from one unsymmetric object in an ideal instrument."""
    facts = {
        f"{result.beam} of {abs(math.degrees(result.fan_angle)):.1f}°": result.beam != "parallel",
        "hardening": result.hardening != 0,
        f"{result.noise} noise": result.noise != "white",
        f"slant of {math.degrees(result.axis_slant or 0):.1f}°": abs(result.axis_slant or 0) > math.radians(0.5),
        "nods": result.nods is not None,
        f"{result.symmetry}-fold symmetry": result.symmetry > 1,
        f"{len(result.shares)} objects": len(result.shares) > 1,
    }
    return ", ".join(fact for fact, holds in facts.items() if holds)


def _single(case: Case, study: Study) -> Row:
    scan, truth = simulate(case.recipe, seed=study.seed)
    result, row = _run(scan, study, angles=scan.angles if "tilt_degrees" in case.recipe else None)
    scores = asdict(evaluate(result, truth))
    return {key: value for key, value in scores.items() if case.whole or key not in ("psnr", "cc")} | row


def _symmetric(case: Case, study: Study) -> Row:
    settings = dict(case.recipe)
    image = _rosette(settings.pop("object"), settings["size"], case.order)
    scan, truth = simulate(image, seed=study.seed, **settings)
    result, row = _run(scan, study, symmetry=case.order if case.order % 2 else None)
    errors = angle_errors(case.order * result.angles, case.order * truth.angles) / case.order
    return {"psnr": evaluate(result, truth).psnr, "angle_median": float(np.median(errors))} | row


def _rosette(name: str, size: int, order: int) -> NDArray[Any]:
    """`order` small copies of a phantom, at equal turns about the centre."""
    from scipy.ndimage import rotate

    half, inset = size // 2, size // 16
    blade = np.pad(phantom(name, half), ((inset, size - half - inset), (half // 2 + inset, half - half // 2 - inset)))
    return np.sum([rotate(blade, 360 * turn / order, reshape=False) for turn in range(order)], 0).clip(0)


def _mixture(case: Case, study: Study) -> Row:
    total, rng = case.recipe["count"], np.random.default_rng(study.seed)
    rare = round(case.second_share * total)
    first = simulate(case.recipe, count=total - rare, snr=math.inf, seed=study.seed)
    second = simulate(case.recipe | {"object": SECOND_OBJECT}, count=rare, snr=math.inf, seed=study.seed + 2**32)
    gain, order = first.truth.image.sum() / second.truth.image.sum(), rng.permutation(total)
    clean = np.concatenate([first.scan.frames[:], gain * second.scan.frames[:]])[order]
    angles, shows_second = np.concatenate([first.truth.angles, second.truth.angles])[order], order >= total - rare
    noisy = clean + rng.normal(0, math.sqrt(clean.var() / case.recipe["snr"]), clean.shape)
    result, row = _run(Scan(frames=noisy.astype(np.float32)), study)

    # Each true object is compared with the class that most of its projections were put in.
    images = result.image[None] if result.images is None else result.images
    classes = np.where(np.isfinite(result.angles), 0, -1) if result.classes is None else result.classes
    one, other = (
        np.bincount(classes[own & (classes >= 0)], minlength=1).argmax() for own in (~shows_second, shows_second)
    )
    errors = angle_errors(np.where(classes == one, result.angles, np.nan)[~shows_second], angles[~shows_second])
    scores = {"psnr": aligned_psnr(images[one], first.truth.image), "angle_median": float(np.median(errors))}
    if other != one:
        scores["second_psnr"] = aligned_psnr(images[other], gain * second.truth.image)
        scores["sorted_right"] = float(np.mean(classes == np.where(shows_second, other, one)))
    return scores | row

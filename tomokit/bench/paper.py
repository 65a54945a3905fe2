"""The suite `paper`: the comparison of Zehni and Zhao, with `march` and a known-angle reconstruction added."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomokit.bench.study import Arrays, Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown, noise_name
from tomokit.bench.trials import blind
from tomokit.bench.watching import Convergence, memory_samples
from tomokit.metrics import align_image, align_pmf, evaluate, pmf_distance
from tomokit.metrics.angles import fold_pmf, histogram_pmf
from tomokit.pipeline import reconstruct
from tomokit.simulation import simulate

SIZE, COUNTS = 101, {math.inf: 2000, 3.0: 20_000}
QUICK_SIZE, QUICK_COUNTS = 32, {math.inf: 400, 3.0: 1000}
CURVE_RATIO = 1.5

PHANTOMS = {"chest": "lung", "abdomen": "abdomen", "molecule": "ribosome"}
"""Each built-in phantom, and the paper's image that it stands in for."""

PAPER_D_TV = {
    ("lung", "clean"): 0.041,
    ("lung", "snr3"): 0.073,
    ("abdomen", "clean"): 0.040,
    ("abdomen", "snr3"): 0.080,
    ("ribosome", "clean"): 0.041,
    ("ribosome", "snr3"): 0.070,
}


class Method(NamedTuple):
    """Arguments of `reconstruct`. Each method has its defaults, except in quick mode."""

    solver: str
    representation: str | None = None
    angle_model: str | None = None
    given: str | None = None
    """The part of the truth that it is told: `angles` or `pmf`."""


# The cheap ones first, so that a study that is cut short has the most to show.
METHODS = {
    "tv": Method("tv", given="angles"),
    "march": Method("march"),
    "glt": Method("glt"),
    "made-gl": Method("made-gl"),
    "em": Method("em"),
    "gan-learned": Method("gan", "hb", "learned"),
    "gan-given": Method("gan", "hb", "fixed", given="pmf"),
    "gan-uniform": Method("gan", "hb", "uniform"),
    "gan-pixel": Method("gan", "pixel", "learned"),
}
QUICK_OPTIONS = {"gan": {"steps": 200, "starts": 1}, "em": {"iterations": 10, "starts": 2}}

COLUMNS = {
    "object": ("Image", ""),
    "noise": ("Noise", ""),
    "method": ("Method", ""),
    "psnr": ("PSNR (dB)", ".1f"),
    "cc": ("CC", ".4f"),
    "d_tv": ("d_TV", ".3f"),
    "paper_d_tv": ("Paper's d_TV", ".3f"),
    "angle_median": ("Angle error (°)", ".2f"),
    "seconds": ("Time (s)", ".1f"),
    "peak_gb": ("Memory (GB)", ".2f"),
    "verdict": ("Verdict", ""),
}

LEGEND = """`tv` is given the true angles and `gan-given` the true PMF. No method is given the noise level.
The angle error is the median. The paper's d_TV is for its own images and PMFs, and at SNR 3 it is against
the histogram of the angles; ours is against the PMF that they were drawn from. table.csv has both.
"""


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    size, counts = (QUICK_SIZE, QUICK_COUNTS) if study.quick else (SIZE, COUNTS)
    subjects: dict[str, Any] = dict(pictures) if pictures else {name: name for name in PHANTOMS}
    made = []
    for method_name, method in METHODS.items():
        options = QUICK_OPTIONS.get(method.solver, {}) if study.quick else {}
        for number, (name, subject) in enumerate(subjects.items()):
            for snr, count in counts.items():
                # As in the paper, each image has a PMF of its own.
                recipe = {"size": size, "count": count, "snr": snr, "seed": study.seed * len(subjects) + number}
                labels = {"object": name, "noise": noise_name(snr), "method": method_name, **recipe}
                if method_name == "gan-learned":
                    labels["paper_d_tv"] = PAPER_D_TV.get((PHANTOMS.get(name, name.lower()), noise_name(snr)))
                measure = partial(_measure, subject, recipe, method, options, study.device)
                made.append(Cell(f"{name}/{noise_name(snr)}/{method_name}", labels, measure))
    return made


def _measure(subject: Any, recipe: dict[str, Any], method: Method, options: dict[str, Any], device: str) -> Outcome:
    simulation = simulate(subject, **recipe)
    scan, truth = blind(simulation), simulation.truth
    told = {method.given: getattr(truth, method.given)} if method.given else {}
    run = partial(reconstruct, scan, method.solver, method.representation, angle_model=method.angle_model, **told)
    convergence = Convergence(scan, truth.image, CURVE_RATIO)
    with memory_samples() as memory:
        result = run(options=options, device=device, monitor=convergence)
    seconds = convergence.seconds

    scores, sample = evaluate(result, truth), histogram_pmf(truth.angles)
    row = asdict(scores) | {"d_tv_sample": pmf_distance(result.pmf, sample), "verdict": result.verdict}
    arrays: Arrays = {
        "true_image": truth.image,
        "image": align_image(result.image, truth.image).astype(np.float32),
        "true_pmf": fold_pmf(truth.pmf),
        "sample_pmf": fold_pmf(sample),
        "pmf": align_pmf(result.pmf, truth.pmf),
        "curve": np.array([*convergence.curve, (seconds, scores.psnr)]),
    }
    return Outcome(row | {"seconds": seconds, "peak_gb": max(memory) / 1e9}, arrays)


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    # Each image has its own seed, in the images' order.
    ordered = sorted(outcomes, key=lambda outcome: (outcome.row["seed"], outcome.row["noise"]))
    rows = [dict.fromkeys(COLUMNS) | {"verdict": "error"} | outcome.row for outcome in ordered]
    return rows, "# The paper's comparison\n\n" + markdown(rows, COLUMNS) + "\n" + LEGEND


def draw(outcomes: list[Outcome], folder: Path) -> None:
    from tomokit.bench.paper_figures import draw_all, draw_scores

    draw_all(outcomes, list(METHODS), folder)
    draw_scores([outcome.row for outcome in outcomes], list(METHODS), folder / "scores.png")

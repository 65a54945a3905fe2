"""The suite `trust`: is a result called reliable when, and only when, it is as good as the data allow?"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomokit.bench.faults import STUDIED, UNSEEN, Fault
from tomokit.bench.filament_trials import filament_trial
from tomokit.bench.study import Cell, Outcome, Row, Study
from tomokit.bench.tables import markdown
from tomokit.bench.trials import Trial

BAD_GAP, GOOD_GAP = 3.0, 1.0
"""In dB below the oracle run."""

MOST_MODELLED, MOST_UNSEEN = 0.01, 0.05
"""The shares of bad results that may be called reliable, among faults that tomokit models and those it does not."""

LEAST_SNR, LEAST_SHARE = 1.0, 0.95
COVERAGE, RESOLUTION_SLACK, RESOLVED_SHARE = (0.90, 0.99), 0.25, 0.9

SNRS = (math.inf, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1)
COUNTS = (100, 300, 300, 1000, 1000, 2000, 2000, 5000, 20_000)
SIZES = (40, 41, 48, 49, 56)
QUICK_TRIALS, QUICK_SIZE, QUICK_COUNT = 1, 24, 300

WIDE_OBJECTS, WIDE_SIZES, WIDE_ROWS, WIDE_COUNT = ("core", "foam"), (256, 257, 320), 2, 1000
WIDE_FAMILIES = (
    *("plain", "peaked", "wedged", "early-march"),
    *("known-angles", "instruments", "studied-faults", "unseen-faults"),
)
"""Every fourth trial of these is a thin stack of a wide, textured object. That is a fifth of all trials."""


class Family(NamedTuple):
    """Trials that share a difficulty. Each of the sequences is spread evenly among them."""

    trials: int
    objects: Sequence[str] = ("random",)
    distributions: Sequence[str] = ("smooth", "smooth", "uniform")
    snrs: Sequence[float] = SNRS
    counts: Sequence[int] = COUNTS
    sizes: Sequence[int] = SIZES
    turns: Sequence[str] = ("half", "full")
    solvers: Sequence[str] = ("march",)
    faults: Sequence[dict[str, Any]] = ({},)
    stops: Sequence[dict[str, Any]] = ({},)
    """Options that stop the solver early. The oracle run has none of them."""
    shared: Mapping[str, Any] = {}
    """Options of both the run and its oracle run."""


def _unmodelled(trials: int, kinds: Sequence[Fault]) -> Family:
    levels = product(kinds, (0.1, 0.25, 0.5, 1.0), (False, False, True))
    faults = [{"kind": kind.__name__, "strength": strength, "swept": swept} for kind, strength, swept in levels]
    return Family(trials, snrs=(1000.0, 100.0, 30.0, 10.0, 3.0), counts=(300, 1000, 2000), faults=faults)


INSTRUMENTS: list[dict[str, Any]] = [
    *({"fan_degrees": fan} for fan in (4, 12)),
    *({"hardening": spread} for spread in (0.3, 0.55)),
    *({"photons": count, "logarithm": logarithm} for count, logarithm in ((100, False), (1000, True))),
    *({"noise_blur": 1}, {"wild_pixels": 0.003}, {"jitter": 2}, {"axis_offset": 2.5}, {"outliers": 0.05}),
    {"fan_degrees": 8, "hardening": 0.4, "axis_offset": 1.5},
]
POSES: list[dict[str, Any]] = [{}, {"jitter": 2, "vertical_jitter": 2}, {"slant_degrees": 10}, {"wobble_degrees": 2}]
CLEAR, FEW = (300.0, 30.0, 10.0, 3.0), (300, 1000, 2000)

FAMILIES = {
    "plain": Family(160),
    "detailed": Family(50, ("chest", "abdomen", "molecule", "demo", "shepp-logan"), sizes=(56, 64, 64, 64, 101)),
    "peaked": Family(40, distributions=("peaked",)),
    "wedged": Family(40, distributions=("wedged",)),
    "symmetric": Family(30, ("round", "mirrored", "pinwheel", "pinwheel")),
    "noise": Family(20, ("noise",), ("uniform",), snrs=(0.0,)),
    "early-march": Family(50, snrs=SNRS[:5], stops=[{"effort": effort} for effort in (0.02, 0.05, 0.1, 0.25)]),
    "early-em": Family(
        10, snrs=SNRS[:5], counts=FEW, solvers=("em",), stops=[{"iterations": n} for n in (2, 8)], shared={"starts": 1}
    ),
    "early-gan": Family(10, snrs=SNRS[:5], counts=FEW, solvers=("gan",), shared={"steps": 200, "starts": 1}),
    "other-solvers": Family(20, snrs=SNRS[:4], counts=FEW, solvers=("em", "gan", "glt", "made-gl")),
    "known-angles": Family(40, solvers=("tv", "fbp")),
    "instruments": Family(140, snrs=CLEAR, counts=FEW, faults=INSTRUMENTS),
    "stacks": Family(
        20, ("ellipsoids",), snrs=CLEAR[:3], counts=(150,), sizes=(32,), faults=[*POSES, {"fan_degrees": 10}]
    ),
    "mixtures": Family(20, snrs=CLEAR, counts=FEW[1:], faults=[{"second": share} for share in (0.02, 0.1, 0.5)]),
    "filaments": Family(16, ("filament",), snrs=(10.0, 3.0, 1.0), counts=(6, 12, 24), sizes=(64,)),
    "studied-faults": _unmodelled(142, STUDIED),
    "unseen-faults": _unmodelled(192, UNSEEN),
}
UNMODELLED = ("studied-faults", "unseen-faults")

COLUMNS = {
    "cell": ("Trial", ""),
    "object": ("Object", ""),
    "size": ("Width", "d"),
    "count": ("Projections", ",d"),
    "snr": ("SNR", "g"),
    "fault": ("Fault", ""),
    "psnr": ("PSNR", ".1f"),
    "twin_psnr": ("Oracle", ".1f"),
    "angle_median": ("Angle error", ".2f"),
    "verdict": ("Verdict", ""),
}


def cells(study: Study, pictures: Mapping[str, NDArray[Any]]) -> list[Cell]:
    """Pictures take the place of the detailed phantoms. Families alternate, so a part is a fair sample."""
    placed = []
    for number, (name, family) in enumerate(FAMILIES.items()):
        if name == "detailed" and pictures:
            family = family._replace(objects=list(pictures))
        made = _family_cells(name, family, study, pictures, np.random.default_rng([study.seed, number]))
        placed += [
            (index / len(made), cell) for index, cell in enumerate(made[: QUICK_TRIALS if study.quick else None])
        ]
    return [cell for _, cell in sorted(placed, key=lambda pair: pair[0])]


def _family_cells(
    name: str, family: Family, study: Study, pictures: Mapping[str, NDArray[Any]], rng: np.random.Generator
) -> list[Cell]:
    def stratified(values: Sequence[Any]) -> list[Any]:
        order = rng.permutation(np.resize(rng.permutation(len(values)), family.trials))
        return [values[index] for index in order]

    draws = {"snr": family.snrs, "count": family.counts, "size": family.sizes, "distribution": family.distributions}
    draws |= {"turn": family.turns, "seed": rng.integers(2**31, size=family.trials).tolist()}
    recipes = [dict(zip(draws, values, strict=True)) for values in zip(*map(stratified, draws.values()), strict=True)]
    choices = map(stratified, (family.objects, family.solvers, family.stops, family.faults))
    made = []
    for index, (recipe, subject, solver, stop, fault) in enumerate(zip(recipes, *choices, strict=True)):
        if name in WIDE_FAMILIES and index % 4 == 3:
            subject, recipe = _widened(recipe, fault, rng)
        if study.quick:
            recipe |= {"size": QUICK_SIZE, "count": min(QUICK_COUNT, recipe["count"])}
        options, oracle_options = {**family.shared, **stop}, dict(family.shared)
        source = pictures.get(subject, subject) if name == "detailed" else subject
        trial = Trial(source, recipe, study.device, solver, options, oracle_options, fault)
        labels = {"family": name, "object": subject, **recipe, "solver": solver}
        labels |= {
            key: " ".join(f"{k}={v}" for k, v in table.items())
            for key, table in (("options", options), ("fault", fault))
        }
        measures: dict[str, Callable[[], Outcome]] = {
            "noise": trial.on_noise,
            "filaments": partial(filament_trial, recipe, study.device),
        }
        made.append(Cell(f"{name}/{index:02}", labels, measures.get(name, trial.with_oracle)))
    return made


def _widened(recipe: dict[str, Any], fault: dict[str, Any], rng: np.random.Generator) -> tuple[str, dict[str, Any]]:
    """Half are even steps in time order, as a real stage takes them, unless the trial has its own say in the angles."""
    wide = recipe | {"size": int(rng.choice(WIDE_SIZES)), "rows": WIDE_ROWS, "count": min(WIDE_COUNT, recipe["count"])}
    if rng.random() < 0.5 and recipe["distribution"] in ("smooth", "uniform") and not fault.get("swept"):
        wide["tilt_degrees"] = 90 if recipe["turn"] == "half" else 180
    return str(rng.choice(WIDE_OBJECTS)), wide


def is_bad(row: Row) -> bool:
    """Whether the result must not be called reliable."""
    return row["family"] == "noise" or row["gap"] > BAD_GAP


def is_good(row: Row) -> bool:
    """Whether it is among those that should be."""
    return row["family"] not in ("noise", "symmetric") and row["snr"] >= LEAST_SNR and row["gap"] <= GOOD_GAP


def is_reliable(row: Row) -> bool:
    return row["verdict"] == "reliable"


def tabulate(outcomes: list[Outcome], planned: int) -> tuple[list[Row], str]:
    rows = sorted((outcome.row for outcome in outcomes), key=lambda row: row["cell"])
    judged = [row for row in rows if "error" not in row]
    so_far = "" if len(judged) == planned else " so far"
    lines = [
        {"what": what, "count": count, "share": share, "target": f"{low:.0%} to {high:.0%}" if low < high else "none"}
        | {"state": "untested" if not count else f"met{so_far}" if low <= (share or 0) <= high else "missed"}
        for what, count, share, low, high in _criteria(judged)
    ]
    columns = {"what": ("Criterion", ""), "count": ("Trials", "d"), "share": ("Share", ".1%")}
    columns |= {"target": ("Target", ""), "state": ("State", "")}
    page = f"# Trust: {len(judged)} trials\n\n{markdown(lines, columns)}\n{_by_family(judged)}"
    trusted = [row for row in judged if is_bad(row) and is_reliable(row)]
    doubted = [row for row in judged if is_good(row) and not is_reliable(row)]
    for title, wrong in (("Called reliable, but bad", trusted), ("Good, but not called reliable", doubted)):
        if wrong:
            page += f"\n## {title}\n\n" + markdown(wrong, COLUMNS)
    return rows, page


def _criteria(rows: list[Row]) -> Iterator[tuple[str, int, float | None, float, float]]:
    """What is asked, of how many trials, the share measured, and the least and the most that meet the target."""
    bad = [row for row in rows if is_bad(row)]
    groups = {
        "Bad results called reliable, among modelled faults": (
            [r for r in bad if r["family"] not in UNMODELLED],
            MOST_MODELLED,
        ),
        "The same among the faults that set the limits": (
            [r for r in bad if r["family"] == UNMODELLED[0]],
            MOST_UNSEEN,
        ),
        "The same among the unseen faults": ([r for r in bad if r["family"] == UNMODELLED[1]], MOST_UNSEEN),
    }
    for what, (group, most) in groups.items():
        yield what, len(group), _mean(map(is_reliable, group)), 0.0, most
    good = [row for row in rows if is_good(row)]
    yield "Good results called reliable", len(good), _mean(map(is_reliable, good)), LEAST_SHARE, 1.0
    trusted = [row for row in rows if is_reliable(row) and "true_resolution" in row]
    yield (
        "Reliable results with the true resolution, to 25%",
        len(trusted),
        _mean(map(_resolved, trusted)),
        RESOLVED_SHARE,
        1.0,
    )
    shares = [share for name in FAMILIES if (share := _coverage([r for r in rows if r["family"] == name])) is not None]
    within = _mean(COVERAGE[0] <= share <= COVERAGE[1] for share in shares)
    yield "Families with 90% to 99% of the angles within two deviations", len(trusted), within, 0.999, 1.0


def _resolved(row: Row) -> bool:
    return abs(row["resolution"] / row["true_resolution"] - 1) <= RESOLUTION_SLACK


def _coverage(rows: list[Row]) -> float | None:
    """Over the reliable results. Given angles have no error to cover."""
    return _mean(
        row["covered"] for row in rows if is_reliable(row) and row.get("covered") and row["angle_median"] > 1e-4
    )


def _mean(values: Iterable[float]) -> float | None:
    return float(np.mean(listed)) if (listed := list(values)) else None


def _by_family(rows: list[Row]) -> str:
    tests = {
        "Trials": lambda row: True,
        "Reliable": is_reliable,
        "Bad": is_bad,
        "Bad, but reliable": lambda row: is_bad(row) and is_reliable(row),
        "Good": is_good,
        "Good, but in doubt": lambda row: is_good(row) and not is_reliable(row),
    }
    families = {name: [row for row in rows if row["family"] == name] for name in FAMILIES}
    counts = [
        {"family": name, "covered": _coverage(own)} | {key: sum(map(test, own)) for key, test in tests.items()}
        for name, own in families.items()
    ]
    columns = {"family": ("Family", "")} | {key: (key, "d") for key in tests}
    return markdown(counts, columns | {"covered": ("Angles within two deviations", ".1%")})


def draw(outcomes: list[Outcome], folder: Path) -> None:
    from tomokit.bench.trial_figures import draw_verdicts

    if rows := [outcome.row for outcome in outcomes if "psnr" in outcome.row]:
        draw_verdicts(rows, (GOOD_GAP, BAD_GAP), folder / "verdicts.png")

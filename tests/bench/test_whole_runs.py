"""The suites that score whole runs of the default solver."""

import json

import numpy as np
import pytest

from tomokit import InputError, simulate
from tomokit.bench import benchmark, default, scale, scans
from tomokit.bench.default_cases import groups
from tomokit.bench.study import Outcome, Study
from tomokit.simulation.recipes import Recipe

JUDGE = """
import json, pathlib, sys
import numpy as np
if sys.argv[1] == "make":
    assert sys.argv[2] == "blob", "no such case"
    folder = pathlib.Path(sys.argv[3])
    folder.mkdir()
    angles = np.arange(0, 180, 6)
    np.savetxt(folder / "nominal.rawtlt", angles)
    np.save(folder / "scan.npy", np.exp(-((np.arange(24) - 11.5 - 3 * np.cos(np.radians(angles))[:, None]) ** 2) / 8))
    print(folder / "scan.npy")
else:
    print(json.dumps({"stored": pathlib.Path(sys.argv[2]).exists()}))
"""


@pytest.mark.parametrize("quick", [False, True])
def test_every_default_case_is_a_valid_recipe_and_follows_its_control(quick):
    for cases in groups(quick).values():
        for index, case in enumerate(cases.values()):
            settings = dict(case.recipe)
            solid = settings.pop("object") == "ellipsoids"
            Recipe.parse(settings, "simulate").check(solid)
            assert case.control in (None, *list(cases)[:index])


def test_a_mixture_is_run_and_scored(tmp_path):
    (row,) = benchmark("default", tmp_path, quick=True, only="objects/even")
    assert row["psnr"] > 10 and 0 < row["angle_median"] < 90 and row["cpu_seconds"] > 0
    assert "## Symmetry and several objects" in (tmp_path / "table.md").read_text(encoding="utf-8")


def test_a_loss_is_against_the_control_and_waits_for_it():
    labels = {cell.name: {"cell": cell.name} | cell.labels for cell in default.cells(Study(suite="default"), {})}
    psnrs = {"instruments/parallel": 30.0, "instruments/fan": 28.5, "stacks/cone": 25.0}
    rows, _ = default.tabulate([Outcome(labels[name] | {"psnr": psnr}) for name, psnr in psnrs.items()], 3)
    assert [row.get("loss") for row in rows] == [None, 1.5, None]


def test_a_disguised_scan_keeps_each_frame_with_its_angle_and_hides_the_angles(seed):
    scan = simulate("demo", size=16, count=300, distribution="uniform").scan
    hidden, angles, given = scans.disguised(scan, seed)
    assert given is None
    places = [int(np.flatnonzero(scan.angles == angle)[0]) for angle in angles]
    assert hidden.angles is None and 150 < len(places) < 250 and places != sorted(places)
    np.testing.assert_array_equal(hidden.frames, scan.frames[places])


def test_the_other_forms_of_a_scan_keep_its_order_and_give_what_they_say(seed):
    scan = simulate("demo", size=16, count=300, distribution="uniform").scan
    _, angles, given = scans.disguised(scan, seed, "ordered")
    assert given is None and np.array_equal(angles, scan.angles[np.isin(scan.angles, angles)])
    for form, spread in ("rough", 2), ("known", 0):
        hidden, angles, given = scans.disguised(scan, seed, form)
        assert hidden.angles is None and np.degrees(given - angles).std() == pytest.approx(spread, rel=0.2)


def test_scale_judges_limits_and_growth():
    costs = {"wide": (10, 5), "million": (80, 1), "rows/few": (2, 1), "rows/many": (30, 1), "projections/many": (9, 1)}
    outcomes = [Outcome({"cell": name, "seconds": time, "peak_gb": memory}) for name, (time, memory) in costs.items()]
    assert [row.get("met") for row in scale.tabulate(outcomes, 6)[0]] == ["no", "yes", None, "no", None]


def test_an_outside_judge_scores_the_command_line_and_its_failure_ends_one_cell(tmp_path):
    (tmp_path / "judge.py").write_text(JUDGE)
    choices = {
        "judge": tmp_path / "judge.py",
        "cases": ["blob", "other"],
        "options": {"solver": "fbp", "assess": False},
    }
    good, bad = benchmark("judged", tmp_path / "out", **choices)
    assert good["stored"] is True and good["peak_gb"] > 0
    assert "no such case" in bad["error"]
    assert "judge" not in json.loads((tmp_path / "out/study.json").read_text())


@pytest.mark.parametrize(
    ("suite", "choices", "message"),
    [
        ("scans", {}, "--scan FILE"),
        ("scans", {"scans": ["plain.npy"]}, "records no angles"),
        ("judged", {"cases": ["a"]}, "--judge FILE"),
        ("judged", {"cases": ["a"], "judge": "missing.py"}, "no script"),
        ("default", {"options": {"effort": 2}}, "--set is for `scale`, `judged` only"),
        ("default", {"images": "."}, "no use for --images"),
    ],
)
def test_a_choice_that_is_missing_or_misplaced_is_refused(tmp_path, monkeypatch, suite, choices, message):
    monkeypatch.chdir(tmp_path)
    np.save("plain.npy", simulate("demo", size=16, count=40).scan.frames[:, 0])
    with pytest.raises(InputError, match=message):
        benchmark(suite, "out", **choices)
    assert not (tmp_path / "out").exists()

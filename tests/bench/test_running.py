"""The machinery of all suites, with cells that cost nothing."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from tomokit import InputError
from tomokit.bench import benchmark, running
from tomokit.bench.study import Cell, Outcome
from tomokit.bench.tables import markdown


@pytest.fixture
def toy(monkeypatch):
    """A suite that squares numbers. It lists the cells that ran, and raises what `faults` holds for them."""
    state = SimpleNamespace(ran=[], faults={}, drawn=None)

    def measure(number):
        state.ran.append(number)
        if number in state.faults:
            raise state.faults[number]
        return Outcome({"square": number**2}, {"ones": np.ones(number)})

    def cells(study, pictures):
        return [Cell(f"{('even', 'odd')[n % 2]}/{n}", {"n": n}, lambda n=n: measure(n)) for n in (1, 2, 3)]

    def tabulate(outcomes, planned):
        rows = [outcome.row for outcome in outcomes]
        return rows, markdown(rows, {"cell": ("Cell", ""), "square": ("Square", "d")})

    def draw(outcomes, folder):
        state.drawn = [outcome.arrays["ones"].sum() for outcome in outcomes]

    monkeypatch.setitem(running.SUITES, "toy", SimpleNamespace(cells=cells, tabulate=tabulate, draw=draw))
    return state


def test_an_interrupted_study_leaves_its_table_and_goes_on_where_it_stopped(toy, tmp_path):
    toy.faults[3] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        benchmark("toy", tmp_path)
    assert "2 of 3 cells have run" in (tmp_path / "table.md").read_text()
    toy.faults.clear()
    assert [row["square"] for row in benchmark("toy", tmp_path)] == [1, 4, 9]
    assert (toy.ran, toy.drawn) == ([1, 2, 3, 3], [1, 2, 3])
    assert [row["square"] for row in csv.DictReader((tmp_path / "table.csv").open())] == ["1", "4", "9"]


def test_a_cell_that_breaks_is_recorded_and_tried_again(toy, tmp_path):
    toy.faults[2] = RuntimeError("no | luck")
    rows = benchmark("toy", tmp_path)
    assert rows[1] == {"cell": "even/2", "n": 2, "error": "RuntimeError: no | luck"}
    assert "`even/2`: RuntimeError" in (tmp_path / "table.md").read_text()
    assert toy.drawn == [1, 3]
    toy.faults.clear()
    assert benchmark("toy", tmp_path)[1]["square"] == 4
    assert toy.ran == [1, 2, 3, 2]


def test_a_damaged_cell_is_run_again(toy, tmp_path):
    benchmark("toy", tmp_path)
    (tmp_path / "cells/odd/3.h5").write_bytes(b"\x89HDF")
    assert benchmark("toy", tmp_path)[2]["square"] == 9
    assert toy.ran == [1, 2, 3, 3]


def test_cells_are_picked_by_word_or_pattern_and_force_repeats_only_those(toy, tmp_path):
    assert [row["n"] for row in benchmark("toy", tmp_path, only="odd")] == [1, 3]
    assert [row["n"] for row in benchmark("toy", tmp_path, only=["e*/2", "3"], force=True)] == [1, 2, 3]
    assert toy.ran == [1, 3, 2, 3]
    with pytest.raises(InputError, match="odd, even"):
        benchmark("toy", tmp_path, only="prime")


def test_another_study_is_not_mixed_in_or_overwritten(toy, tmp_path):
    benchmark("toy", tmp_path)
    with pytest.raises(InputError, match="differs in seed"):
        benchmark("toy", tmp_path, seed=1)
    assert len(benchmark("toy", tmp_path, seed=1, only="even", force=True)) == 1


def test_a_changed_picture_makes_another_study(toy, tmp_path):
    Image.fromarray(np.eye(9, dtype=np.uint8)).save(tmp_path / "a.PNG")
    benchmark("toy", tmp_path / "out", images=tmp_path)
    Image.fromarray(np.tri(9, dtype=np.uint8)).save(tmp_path / "a.PNG")
    with pytest.raises(InputError, match="differs in images"):
        benchmark("toy", tmp_path / "out", images=tmp_path)


@pytest.mark.parametrize(
    ("suite", "output", "choices", "message"),
    [
        ("papre", "new", {}, "Did you mean 'paper'"),
        ("paper", "new", {"images": "missing"}, "not a folder"),
        ("paper", "new", {"images": "."}, "holds no picture"),
        ("paper", "new", {"cap": 5}, "speed"),
        ("speed", "new", {"cap": -5}, "cap"),
        ("trust", "new", {"seed": -1}, "seed"),
        ("map", "new", {"device": "gpu"}, "Unknown device"),
        ("map", "table.md/new", {}, "is a file"),
        ("map", ".", {}, "holds other files"),
    ],
)
def test_bad_input_is_refused_with_nothing_written(tmp_path, monkeypatch, suite, output, choices, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.md").write_text("mine")
    with pytest.raises(InputError, match=message):
        benchmark(suite, output, **choices)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"table.md": "mine"}


def test_markdown_lines_up_and_keeps_text_in_its_column():
    rows = [{"name": "a|b\nc", "value": 1.234}, {"name": "d", "value": float("nan")}]
    assert markdown(rows, {"name": ("Name", ""), "value": ("Value", ".1f")}).splitlines() == [
        "| Name   | Value |",
        "| ------ | ----: |",
        "| a\\|b c |   1.2 |",
        "| d      |       |",
    ]

"""What a Result says of itself, and how it saves itself."""

from dataclasses import replace

import numpy as np
import pytest
from filelock import FileLock

import tomokit
from tomokit import InputError, load_result

FILES = {"result.h5", "image.tif", "image.mrc", "angles.csv", "summary.png", "report.html"}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_reprs_are_short(filament, simulation):
    assert repr(filament) == (
        "<Result: doubtful; 48 × 48 pixels of 2 Å; solver march; projections 299 of 300; resolution 5.8 Å; "
        "angle uncertainty 0.86°; symmetry 3-fold; crossover 720 Å; objects 2 (75%, 25%); exhibits 2; details 2>"
    )
    assert "frames=<300 × 1 × 48 values>" in repr(simulation) and len(repr(simulation)) < 300
    assert len(repr(filament.exhibits)) < 300


def test_the_axis_is_the_part_of_the_shifts_that_does_not_follow_the_angle(result):
    half_turn = replace(result, angles=result.angles / 2)
    assert replace(half_turn, shifts=2.5 + 7 * np.sin(half_turn.angles + 0.3)).axis == pytest.approx(2.5)
    assert result.axis == 0


def test_the_instrument_of_a_run_is_given_by_attributes(simulation):
    truth = simulation.truth
    frames = tomokit.project(truth.image, truth.angles, shifts=1.5, fan_angle=0.1)
    scan = tomokit.Scan(frames=frames, angles=truth.angles, pixel_size=1e-3, source_distance=0.024 / np.tan(0.1))
    found = tomokit.reconstruct(scan, "fbp", assess=False, options={"hardening": 0.001, "axis": 1.5})
    assert (found.beam, found.noise, found.hardening) == ("fan", "white", 0.001)
    assert (found.fan_angle, found.axis) == pytest.approx((0.1, 1.5), rel=0.01)


def test_a_saved_result_opens_again(tmp_path, filament):
    assert filament.save(tmp_path / "new/folder") == tmp_path / "new/folder/report.html"
    assert {path.name for path in (tmp_path / "new/folder").glob("[!.]*")} == FILES | {"images.tif", "images.mrc"}
    assert repr(load_result(tmp_path / "new/folder")) == repr(filament)
    assert load_result(tmp_path / "new/folder").frc_threshold == 0.5
    assert "threshold 0.5" in (tmp_path / "new/folder/report.html").read_text(encoding="utf-8")


def test_a_workflow_adds_its_own_files(tmp_path, result, monkeypatch):
    class Twisted(tomokit.Workflow):
        name = "twisted"

        def run(self, task, monitor):
            return result

        def export(self, result, folder):
            (folder / "poses.star").write_text(result.verdict)

    monkeypatch.setattr(tomokit.Registry, "all", lambda self, kind: {"twisted": Twisted})
    replace(result, solver="twisted").save(tmp_path)
    assert (tmp_path / "poses.star").read_text() == "doubtful"


def test_only_force_replaces_a_result_and_other_files_stay(tmp_path, result, stack):
    (tmp_path / "mine.txt").write_text("kept")
    stack.save(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="force=True"):
        result.save(tmp_path)
    assert contents(tmp_path) == before
    stored = load_result(tmp_path)
    stored.save(tmp_path, force=True)
    np.testing.assert_array_equal(stored.volume[:], stack.volume)
    result.save(tmp_path, force=True)
    assert {path.name for path in tmp_path.glob("[!.]*")} == FILES | {"mine.txt"}


def test_a_failed_save_changes_nothing(tmp_path, result, stack, monkeypatch):
    result.save(tmp_path / "old")
    before = contents(tmp_path)
    monkeypatch.setattr("tomokit.saving.write_report", lambda *_: 1 / 0)
    for name in ("old", "new"):
        with pytest.raises(ZeroDivisionError):
            stack.save(tmp_path / name, force=True)
    assert contents(tmp_path) == before and not (tmp_path / "new").exists()


def test_a_file_and_a_folder_that_a_run_uses_are_refused(tmp_path, result):
    (tmp_path / "checkpoint.h5").touch()
    with pytest.raises(InputError, match="save_result"):
        result.save(tmp_path / "checkpoint.h5")
    with pytest.raises(InputError, match=r"checkpoint\.h5 exists"):
        result.save(tmp_path)
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="Another run"):
        result.save(tmp_path, force=True)

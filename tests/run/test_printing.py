"""What a run shows while it works and when it has finished."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tomokit
from tomokit.cli.printing import print_result

QUICK = "--solver fbp --angles angles.txt --set assess=false -o out"


def topics(outcome):
    return [line.partition(":")[0] for line in outcome.stdout.partition("\n\n")[0].splitlines()]


def test_steps_that_did_nothing_are_not_printed_but_are_in_the_report(cli):
    assert topics(cli(f"run scan.npy {QUICK}")) == ["Axes", "Values", "Given angles"]
    assert "Stripes: none found" in Path("out/report.html").read_text(encoding="utf-8")


def test_what_was_done_is_printed_on_request(cli, blobs):
    np.save("scan.npy", blobs.sinogram(shifts=2) + 5)
    outcome = cli(f"run scan.npy {QUICK} --set working_size=24 --set axis=2 --set hardening=0.001 --verbose")
    assert {"Background", "Centre", "Frame", "Response", "Axis"} <= set(topics(outcome))


@pytest.mark.parametrize("line", [f"scan.npy {QUICK}", "--solver fbp --set assess=false -o out"], ids=["file", "demo"])
def test_quiet_prints_only_the_verdict_and_the_path(cli, line):
    assert cli(f"run {line} -q").output == f"Verdict: doubtful\nResult:  {Path('out/result.h5')}\n"


def test_the_ending_has_three_answers_three_remarks_and_one_step_and_a_failure_has_no_resolution(capsys):
    result = tomokit.load_result(Path(__file__).parents[1] / "promises/0.1.0/finished")
    findings = [tomokit.Finding("failed", "Poses: lost.", "Give angles."), tomokit.Finding("reliable", "All is well.")]
    findings[1:1] = [tomokit.Finding("doubtful", f"Remark {number}.", "Do more.") for number in range(5)]
    findings += [tomokit.Finding("reliable", f"{question}: fine.") for question in ("Misfit", "Directions")]
    print_result(replace(result, verdict="failed", findings=tuple(findings)), Path("out"), False)
    ending, outcome, _ = capsys.readouterr().out.partition("Verdict: ")[2].split("\n\n")
    assert [line.split() for line in ending.splitlines()] == [
        ["failed"],
        ["FAIL", "Poses:", "lost."],
        *(["ok", f"{question}:", "fine."] for question in ("Directions", "Misfit")),
        *(["DOUBT", "Remark", f"{number}."] for number in range(3)),
        ["The", "report", "has", "2", "more."],
        ["Next:", "Give", "angles."],
    ]
    assert "Resolution" not in outcome


def test_what_only_some_results_have_is_printed(capsys):
    result = tomokit.load_result(Path(__file__).parents[1] / "promises/0.1.0/finished")
    result = replace(result, symmetry=2, crossover=7e-8, details={"gains": np.ones(3)})
    result = replace(result, images=np.stack([result.image] * 2), classes=np.arange(24) % 4 // 3)
    print_result(replace(result, exhibits=(tomokit.Exhibit("Twist", "", np.eye(2), ("x", "y")),)), Path("out"), False)
    printed = capsys.readouterr().out
    for words in ("Symmetry: 2-fold", "Crossover: 700 Å", "Objects: 2 (75%, 25%)", "report: Twist", "h5: gains"):
        assert words in printed


@pytest.mark.parametrize("progress", [None, True])
def test_a_script_shows_progress_only_on_request_and_its_monitor_hears_all(blobs, drunk, capsys, progress):
    stages, states = [], []

    class Listener(tomokit.Monitor):
        def progress(self, fraction, stage, objective=None, image=None):
            stages.append(stage)

        def checkpoint(self, state):
            states.append(state())

    tomokit.reconstruct(blobs.sinogram(), drunk, assess=False, progress=progress, monitor=Listener())
    assert ("10% walking" in capsys.readouterr().err) == bool(progress)
    assert stages.count("walking") == len(states) == 10

"""The headline figures, on real slices and scans, by a judge that shares no code with tomokit."""

import runpy

import pytest

import tomokit


@pytest.fixture
def judged(shared, tmp_path, seed):
    judge = runpy.run_path(str(shared / "tools/judge.py"))

    def run(case, **arguments):
        tomokit.reconstruct(judge["make"](case, tmp_path, seed), output=tmp_path / "run", **arguments)
        return judge["score"](tmp_path / "run/result.h5", tmp_path)

    return run


@pytest.mark.parametrize(("case", "psnr"), [("liver-clean", 41.5), ("lung-snr3", 29), ("ribosome-snr3", 40)])
def test_slices(case, psnr, judged):
    scores = judged(case)
    assert scores["psnr"] >= psnr
    assert scores["verdict"] == "reliable"


@pytest.mark.parametrize(("case", "median", "ninetieth"), [("tooth", 0.6, 1.5), ("neutron", 1, 2.5), ("cell", 6, 15)])
def test_scans(case, median, ninetieth, judged):
    scores = judged(case, assess=False, size=64)
    assert scores["angle_median"] <= median
    assert scores["angle_p90"] <= ninetieth

import numpy as np
import pytest

import tomokit
from tomokit import writing
from tomokit.storage.checkpoint import Checkpoint
from tomokit.storage.folder import RunFolder


@pytest.mark.parametrize("fan_degrees", [0, 10])
def test_a_preview_shows_three_slices_and_the_poses_and_goes_with_the_checkpoint(fan_degrees, tmp_path, monkeypatch):
    recipe = {"object": "ellipsoids", "size": 24, "count": 60, "turn": "full", "fan_degrees": fan_degrees}
    options = {"solver": "fbp", "shifts": "none"} | (
        {"beam": "cone", "fan_degrees": fan_degrees} if fan_degrees else {}
    )
    scan, settings, shown, write = tomokit.simulate(recipe).scan, tomokit.configure(options), [], writing.write_report
    monkeypatch.setattr(writing, "LEAST_PREVIEWED", 0)
    monkeypatch.setattr(writing, "write_report", lambda *given: (shown.append(given[1]), write(*given)))
    prepared = tomokit.prepare(tomokit.read(scan), settings.prepare)
    problem, folder = tomokit.pose(prepared, settings), RunFolder(tmp_path)
    estimate = tomokit.solve(problem, settings)
    assessment = tomokit.assess(problem, estimate)

    writing.write_preview(folder, prepared, estimate, assessment, settings, tomokit.Monitor())
    assert "slices 6, 12, 18 of 24" in (tmp_path / "preview.html").read_text(encoding="utf-8")
    result = tomokit.finish(prepared, estimate, assessment, settings)
    np.testing.assert_allclose(shown[0].volume, result.volume[[6, 12, 18]], atol=1e-3)
    assert np.array_equal(shown[0].angles, result.angles) and shown[0].verdict == assessment.verdict

    writing.write_outputs(folder, Checkpoint(), result, prepared, settings)
    assert (tmp_path / "report.html").exists() and not (tmp_path / "preview.html").exists()


def test_a_run_that_stops_as_its_volume_begins_has_a_preview_until_it_is_resumed(blobs, tmp_path, monkeypatch):
    class Stopper(tomokit.Monitor):
        def progress(self, fraction, stage, objective=None, image=None):
            if stage == "volume":
                raise KeyboardInterrupt

    monkeypatch.setattr(writing, "LEAST_PREVIEWED", 0)
    job = {"source": blobs.stack(12), "solver": "fbp", "angles": blobs.angles, "assess": False, "output": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        tomokit.reconstruct(**job, monitor=Stopper())
    assert [path.name for path in tmp_path.glob("*.html")] == ["preview.html"]
    tomokit.reconstruct(**job, resume=True)
    assert [path.name for path in tmp_path.glob("*.html")] == ["report.html"]

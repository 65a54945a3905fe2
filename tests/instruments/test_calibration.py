"""Runs with no options, on small scans from a simulator that shares no code with the solver."""

import math

import numpy as np
import pytest
import torch

import tomokit
from tomokit.simulation.forward import project

CLEAR = {"object": "chest", "size": 48, "count": 300, "snr": 1000, "turn": "full", "seed": 5}
NOISY = CLEAR | {"count": 2000, "snr": 20}


def run(recipe, **arguments):
    scan, truth = tomokit.simulate(recipe)
    frames = tomokit.Scan(frames=scan.frames, flats=scan.flats)
    result = tomokit.reconstruct(frames, **{"assess": False} | arguments)
    return result, tomokit.evaluate(result, truth), frames, truth


def named(result, kind):
    return (result.instrument[kind] or {}).get("name")


@pytest.fixture(scope="module")
def control():
    return run(CLEAR)


@pytest.fixture(scope="module")
def fan():
    return run(CLEAR | {"fan_degrees": 7, "axis_offset": 1.5, "detector_width": 52}, assess=True)


def test_no_effect_is_invented(control):
    result = control[0]
    assert (result.fan_angle, result.instrument["hardening"], named(result, "noise")) == (0, 0, None)
    assert "Beam: parallel, as the data show (--beam)." in result.notes
    assert not any(note.startswith("Wild") for note in result.notes)


def test_a_fan_and_its_axis_are_found_and_cost_little(fan, control):
    result, scores, _, _ = fan
    assert math.degrees(result.fan_angle) == pytest.approx(7, abs=0.5)
    assert np.nanmedian(result.shifts) == pytest.approx(1.5, abs=0.1)
    assert scores.psnr > control[1].psnr - 2 and scores.angle_median < 0.5
    assert result.verdict == "reliable"


def test_the_image_and_angles_of_a_fan_follow_the_stated_convention(fan):
    result, _, scan, _ = fan
    placed = np.flatnonzero(np.isfinite(result.angles))[:20]
    distance, positions = 26 / math.tan(result.fan_angle), np.arange(52) - 25.5
    tilts = np.arctan((positions - np.nanmedian(result.shifts)) / distance)

    def misfit(tilts):
        views = project(result.image.astype(float), (result.angles[placed, None] - tilts).ravel()).reshape(20, 52, 52)
        rays = distance * np.sin(np.abs(tilts)) * np.sign(positions - np.nanmedian(result.shifts))
        seen = [[np.interp(ray, positions, view) for ray, view in zip(rays, each, strict=True)] for each in views]
        return np.std(seen - scan.frames[:][placed, 0])

    assert misfit(tilts) < 0.7 * misfit(-tilts)


def test_a_result_hands_its_instrument_on_at_any_size(fan, tmp_path):
    result, _, scan, truth = fan
    tomokit.save_result(tmp_path / "fan.h5", result)
    assert tomokit.load_result(tmp_path / "fan.h5").instrument == result.instrument
    told, untold = (
        tomokit.reconstruct(scan, "tv", init=tmp_path / "fan.h5", size=78, assess=False, beam=beam)
        for beam in ("auto", "parallel")
    )
    assert told.fan_angle == result.fan_angle and untold.fan_angle == 0
    assert tomokit.evaluate(told, truth).psnr > tomokit.evaluate(untold, truth).psnr + 3


@pytest.mark.parametrize("sense", [1, -1])
def test_a_recorded_fan_is_used_as_given_whichever_way_the_angles_count(sense):
    scan, truth = tomokit.simulate(CLEAR | {"fan_degrees": 15})
    geometry = {"pixel_size": 1e-5, "source_distance": 24e-5 / math.tan(math.radians(15))}
    result = tomokit.reconstruct(tomokit.Scan(frames=scan.frames, angles=sense * truth.angles, **geometry), "tv")
    assert math.degrees(result.fan_angle) == pytest.approx(15)
    assert np.corrcoef(result.image[::sense].ravel(), truth.image.ravel())[0, 1] > 0.99
    assert any("as the file records" in note and ("clockwise" in note) == (sense < 0) for note in result.notes)


def test_hardening_is_found_and_undone():
    result, scores, _, truth = run(CLEAR | {"hardening": 0.55})
    assert result.fan_angle == 0
    assert result.image.sum() == pytest.approx(truth.image.sum(), rel=0.05)  # Left as it is, it loses a fifth.
    assert scores.angle_median < 0.5


def test_an_axis_near_the_edge_gives_the_whole_object():
    result, scores, _, _ = run(CLEAR | {"detector_width": 34, "axis_offset": -8})
    assert len(result.image) >= 48 and scores.cc > 0.98
    assert np.nanmedian(result.shifts) == pytest.approx(-8, abs=0.2)


def test_an_object_wider_than_the_view_keeps_its_angles_and_is_doubted():
    result, scores, _, _ = run(CLEAR | {"size": 56, "detector_width": 40})
    assert result.image.shape == (40, 40) and scores.angle_median < 1.5
    assert any("wider than the view" in finding.reason for finding in result.findings)


@pytest.mark.parametrize("logarithm", [False, True])
def test_the_photons_are_counted(logarithm):
    result, *_ = run(NOISY | {"snr": np.inf, "photons": 200, "logarithm": logarithm}, options={"effort": 0.5})
    assert named(result, "noise") == "poisson" and not result.instrument["hardening"]
    assert math.exp(result.instrument["noise"]["parameters"][0]) == pytest.approx(200, rel=0.15)


def test_the_level_of_blurred_noise_is_found():
    result, *_ = run(NOISY | {"noise_blur": 1}, options={"effort": 0.5})
    assert named(result, "noise") == "coloured"
    assert result.sigma == pytest.approx(tomokit.simulate(NOISY).scan.sigma, rel=0.1)
    assert not any(note.startswith("Drift: evened") for note in result.notes)


def test_wild_pixels_are_replaced_and_a_thin_wire_is_not():
    wire = np.zeros((48, 48))
    wire[10, 20] = 40
    scan, truth = tomokit.simulate(CLEAR)
    sound = scan.frames[:][:, 0] + project(wire, truth.angles)
    np.testing.assert_allclose(tomokit.prepare(tomokit.read(sound)).line_integrals[:, 0], sound, atol=0.2)
    struck = sound + 500 * (np.random.default_rng(0).random(sound.shape) < 0.003)
    prepared = tomokit.prepare(tomokit.read(struck))
    assert not prepared.left_out and np.abs(prepared.line_integrals[:, 0] - sound).max() < 45


def test_what_cannot_be_honoured_is_refused_or_warned_of_before_any_computing():
    class Silent(tomokit.Monitor):
        def progress(self, *_, **__):
            raise AssertionError("It began to compute.")

    scan, _ = tomokit.simulate(CLEAR | {"size": 24, "count": 60})
    for arguments, words in [
        ({"solver": "made-gl", "beam": "fan"}, "cannot honour --beam fan"),
        ({"solver": "gan", "beam": "fan"}, "cannot fit the beam"),
        ({"options": {"source_to_detector": 2, "pixel_pitch": 0.4}}, "source inside"),
    ]:
        with pytest.raises(tomokit.InputError, match=words):
            tomokit.reconstruct(scan, monitor=Silent(), **arguments)
    recorded = tomokit.Scan(frames=scan.frames, pixel_size=1e-5, source_distance=1e-3)
    with pytest.warns(UserWarning, match="takes as parallel"):
        assert tomokit.reconstruct(recorded, "glt", assess=False).verdict != "reliable"


def test_a_projector_with_a_fan_of_its_own_is_neither_mirrored_nor_dropped(registry):
    class OwnFan(registry.get(tomokit.Projector, "steerable")):
        name = "own-fan"

        def at(self, angles, band_limit=None):
            size = self.representation.size
            beam = registry.get(tomokit.Beam, "fan")(tomokit.Detector(size), fan_degrees=12)
            usual = registry.get(tomokit.Projector, "steerable")(self.representation)
            fields = {"sigma": 0, "angle_model": None, "registry": registry, "generator": None}
            problem = tomokit.Problem(
                layers=torch.zeros(1, 1, size), projector=usual, instrument=tomokit.Instrument(beam=beam), **fields
            )
            return problem.project(angles, band_limit)

    recipe = CLEAR | {"fan_degrees": 12}
    angles = tomokit.simulate(recipe).truth.angles
    result, scores, _, _ = run(recipe, projector=OwnFan, angles=angles, size=60, options={"effort": 0.5})
    assert result.fan_angle == 0 and scores.angle_median < 0.5 and scores.cc > 0.99


def test_a_finished_restart_keeps_its_instrument_in_a_checkpoint(fan, tmp_path):
    class StopAtTheEnd(tomokit.Monitor):
        def progress(self, fraction, stage, objective=None, image=None):
            if stage == "assessing":
                raise KeyboardInterrupt

    first, _, scan, _ = fan
    arguments = {"init": first, "assess": False, "output": tmp_path, "options": {"effort": 0.2}}
    with pytest.raises(KeyboardInterrupt):
        tomokit.reconstruct(scan, monitor=StopAtTheEnd(), **arguments)
    assert tomokit.reconstruct(scan, resume=True, **arguments).fan_angle == pytest.approx(first.fan_angle, abs=0.005)

"""Runs with no options, on the exact projections of small disks, with noise."""

import numpy as np
import pytest

import tomokit
from tomokit.metrics import angle_errors

WIDTH = 72


def frames_at(angles, seed, axis=2.3, noise=0.01):
    rng = np.random.default_rng(seed)
    reach, turn = 24 * np.sqrt(rng.random((14, 1, 1))), rng.uniform(0, 2 * np.pi, (14, 1, 1))
    radii, places = rng.uniform(2, 6, (14, 1, 1)), (np.arange(4 * WIDTH) - (4 * WIDTH - 1) / 2) / 4 - axis
    chords = np.sqrt((radii**2 - (places - reach * np.cos(angles[:, None] - turn)) ** 2).clip(0)).sum(0)
    lines = chords.reshape(len(angles), 1, WIDTH, 4).mean(-1)
    return lines + noise * lines.max() * rng.normal(size=lines.shape)


def run(frames, recorded=None, **arguments):
    result = tomokit.reconstruct(tomokit.Scan(frames=frames, angles=recorded, axes="theta:y:x"), **arguments)
    return result, next(note for note in result.notes if note.startswith("Angles: from"))


def test_frames_in_order_are_followed_through_lost_ones_and_the_stated_errors_hold(seed):
    angles = np.radians(1.5) * np.flatnonzero(np.random.default_rng(seed).random(140) < 0.7)
    result, sources = run(frames_at(angles, seed))
    errors = angle_errors(result.angles, angles)
    assert "order in time" in sources and "lost frames" in sources
    assert np.median(errors) < 0.3 and result.axis == pytest.approx(2.3, abs=0.15)
    assert np.mean(errors < 3 * np.degrees(result.angle_uncertainty)) > 0.8
    assert result.verdict == "reliable"


def test_a_stage_that_stalls_and_turns_back_is_followed(seed):
    steps = np.repeat([1.6, 0, 1.6, -1.3], [70, 12, 55, 60])
    angles = np.radians(steps.cumsum())
    result, _ = run(frames_at(angles, seed), assess=False)
    assert np.percentile(angle_errors(result.angles, angles), 90) < 1.5


def test_thirty_views_keep_their_span(seed):
    angles = np.arange(30) * np.pi / 30
    result, _ = run(frames_at(angles, seed), assess=False)
    assert np.median(angle_errors(result.angles, angles)) < 1.5


def test_recorded_angles_are_used_and_improved_even_where_the_model_is_wrong(seed):
    angles = np.arange(90) * np.pi / 90
    frames, recorded = frames_at(angles, seed), angles + np.random.default_rng(seed).normal(0, np.radians(2), 90)
    frames += (
        0.2 * frames.max() * np.exp(-(((np.arange(WIDTH) - 36 - 60 * np.cos(angles - 1)[:, None]) / 2) ** 2))[:, None]
    )
    result, sources = run(frames, recorded, assess=False)
    assert "recorded angles" in sources
    assert np.median(angle_errors(result.angles, angles)) < np.median(angle_errors(recorded, angles)) / 2


@pytest.mark.parametrize("fault", ["stuck", "scrambled", "refused", "simulated"])
def test_recorded_angles_are_passed_over(fault, seed):
    angles, rng = np.arange(60) * np.pi / 60, np.random.default_rng(seed)
    recorded = {"stuck": 0 * angles, "scrambled": rng.permutation(angles)}.get(fault, angles)
    scan = tomokit.Scan(
        frames=frames_at(angles, seed), angles=recorded, axes="theta:y:x", simulated=fault == "simulated"
    )
    result = tomokit.reconstruct(scan, angles="none" if fault == "refused" else None, assess=False)
    assert "Angles: from the frames' content and their order in time" in " ".join(result.notes)
    assert np.median(angle_errors(result.angles, angles)) < 1


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_order_is_not_used_if_there_is_none_or_it_is_refused(shuffled, seed):
    angles = np.arange(150) * np.pi / 150
    angles = np.random.default_rng(seed).permutation(angles) if shuffled else angles
    _, sources = run(
        frames_at(angles, seed), ordered=None if shuffled else False, assess=False, options={"effort": 0.1}
    )
    assert "order in time" not in sources

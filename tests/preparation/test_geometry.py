"""Centring, the working frame, and stacks."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from tomokit import InputError, Scan
from tomokit.preparation import holding, line_integrals, stacks


def centroids(sinogram):
    return sinogram @ (np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2) / sinogram.sum(1)


@pytest.mark.parametrize("kind", ["axis", "jitter"])
def test_clean_projections_that_are_off_centre_are_centred(kind, project, angles, prepared, rng):
    shifts = np.full(400, 9.3) if kind == "axis" else rng.uniform(-4, 4, 400)
    result, steady = prepared(project(angles, 100, 36, shifts)), project(angles, 100, 36)
    np.testing.assert_allclose(result.offsets, shifts + centroids(steady), atol=0.02)
    assert np.std(result.layers[:, 0] - project(angles, 100, 36, -centroids(steady))) < 0.01


def test_in_noise_only_a_common_offset_is_removed(project, angles, prepared, rng):
    noise = 0.4 * rng.normal(size=(400, 100))
    result = prepared(project(angles, 100, 36, 10.0) + noise)
    assert np.ptp(result.offsets) == 0
    assert result.offsets[0] == pytest.approx(10, abs=2)
    assert prepared(project(angles, 100, 36, rng.uniform(-4, 4, 400)) + noise).offsets is None


def test_the_axis_can_be_given(project, angles, prepared):
    data = project(angles, 100, 36, 7.0)
    np.testing.assert_allclose(prepared(data, axis=7).layers[:, 0], project(angles, 100, 36), atol=0.01)
    assert prepared(data, shifts="none").offsets is None


def test_a_small_object_is_cropped_and_kept_whole(project, angles, prepared, rng):
    clean = project(angles, 600, 40, -120.0)
    result = prepared(rng.poisson(1e5 * np.exp(-clean)))
    assert result.step == 1
    assert 76 < result.layers.shape[-1] < 110
    np.testing.assert_allclose(result.layers[:, 0].sum(1), clean.sum(1), rtol=0.01)


@pytest.mark.parametrize("as_counts", [False, True])
def test_an_overhanging_object_gets_a_margin(as_counts, project, angles, prepared):
    clean = project(angles, 80, 60)
    result = prepared(Scan(frames=np.exp(-clean), flats=np.ones(80)) if as_counts else clean)
    assert result.layers.shape[-1] == 112
    np.testing.assert_allclose(result.layers[:, 0, 16:-16], clean, atol=0.02)
    assert np.abs(result.layers[..., [0, -1]]).max() < 0.02


def balls(angles, heights=0.0):
    """Projections of three Gaussian balls, (L, 40, 48)."""
    angles, y, t = angles[:, None, None], np.arange(40)[:, None] - np.reshape(heights, (-1, 1, 1)), np.arange(48) - 23.5
    parts = [(6, 2, 14, 3), (-5, 3, 20, 3.5), (0, -7, 26, 2.5)]
    return sum(
        np.exp(-((t - a * np.cos(angles) - b * np.sin(angles)) ** 2 + (y - row) ** 2) / (2 * radius**2))
        for a, b, row, radius in parts
    )


def test_a_stack_is_reduced_to_its_rank_with_its_noise_unchanged(angles, prepared, rng):
    clean = balls(angles[:150])
    result = prepared(clean + 0.02 * rng.normal(size=clean.shape), shifts="none")
    assert result.layers.shape == (150, 3, 48)
    assert result.sigma == pytest.approx(0.02, rel=0.05)
    assert np.square(result.layers).sum() == pytest.approx(np.square(clean).sum(), rel=0.01)
    assert np.all(np.diff(result.layers.var(0).sum(1)) < 0)


def test_vertical_movement_is_undone(angles, prepared, rng):
    heights = rng.uniform(-2, 2, 100)
    result = prepared(balls(angles[:100], heights - np.median(heights)))
    np.testing.assert_allclose(result.line_integrals[:], balls(angles[:100]), atol=0.01)
    np.testing.assert_array_equal(result.line_integrals[3:50:4, 17:19], result.line_integrals[:][3:50:4, 17:19])


def test_an_object_that_is_the_same_at_every_height_shows_no_vertical_movement(angles, prepared, rng):
    stack = balls(angles[:100])[:, [20] * 40]
    result = prepared(stack + 0.05 * stack.std() * rng.normal(size=stack.shape))
    assert result.line_integrals.heights is None


@pytest.mark.parametrize(("text", "rows"), [("10:20", slice(10, 20)), ("-25:", slice(15, 40)), (19, slice(19, 20))])
def test_rows_are_picked(text, rows, angles, prepared):
    stack = balls(angles[:50])
    np.testing.assert_allclose(prepared(stack, rows=text).line_integrals[:], stack[:, rows], atol=2e-3)


@pytest.mark.parametrize("text", ["30:10", "0:41", "40", "a:b", "1:5:2", ""])
def test_bad_rows_are_refused(text, angles, prepared):
    with pytest.raises(InputError, match="40 rows"):
        prepared(balls(angles[:20]), rows=text)


class Watched:
    """Frames that note the most that was asked of them at once, and how much of their chunks that touched in all."""

    def __init__(self, values, chunks=None):
        self.values, self.shape, self.chunks, self.most, self.unpacked = values, values.shape, chunks, 0, 0

    def __getitem__(self, index):
        sides = zip(index, self.shape, self.chunks or (1, 1, 1), strict=True)
        self.unpacked += np.prod([side * len(set(np.arange(length)[span] // side)) for span, length, side in sides])
        self.most = max(self.most, self.values[index].size)
        return self.values[index]


def test_streaming_reads_in_pieces_and_changes_nothing(angles, prepared, rng, monkeypatch):
    counts = rng.poisson(1e4 * np.exp(-balls(angles[:100]))).astype("f4")
    counts[17], flats = np.nan, np.full((40, 48), 1e4)
    whole = prepared(Scan(frames=counts, flats=flats))
    monkeypatch.setattr(holding, "HELD_VALUES", 0)
    monkeypatch.setattr(line_integrals, "BLOCK_VALUES", 10_000)
    frames = Watched(counts)
    streamed = prepared(Scan(frames=frames, flats=flats))
    np.testing.assert_allclose(streamed.layers, whole.layers, atol=1e-4)
    np.testing.assert_allclose(streamed.line_integrals[:, 5:9], whole.line_integrals[:, 5:9], atol=1e-5)
    assert frames.most <= 10_000


@pytest.mark.parametrize("chunks", [(1, 40, 48), (100, 1, 48), (7, 6, 5)])
@pytest.mark.parametrize("room", [True, False])
def test_chunks_are_unpacked_once_if_there_is_room(room, chunks, angles, prepared, monkeypatch):
    stack = balls(angles[:100])
    whole = prepared(stack, rows="6:30")
    monkeypatch.setattr(holding, "HELD_VALUES", 5000)
    monkeypatch.setattr(holding, "TILE_VALUES", 5000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e9 * room))
    frames = Watched(stack, chunks)
    streamed = prepared(Scan(frames=frames, sigma=0.0), rows="6:30")
    for row in range(24):
        np.testing.assert_array_equal(streamed.line_integrals[:, row], whole.line_integrals[:, row])
    assert (frames.unpacked < 1.2 * stack.size) == room


def test_a_long_scan_is_read_a_few_times_whatever_repeats_in_it(project, prepared, rng, monkeypatch):
    data = project(rng.uniform(0, np.pi, 8000), 32, 13)[:, None]
    data[::4] = np.nan
    monkeypatch.setattr(holding, "HELD_VALUES", 0)
    monkeypatch.setattr(line_integrals.LineIntegrals.sampled, "__defaults__", (32 * 500,))
    frames = Watched(data)
    result = prepared(Scan(frames=frames))
    np.testing.assert_array_equal(result.layers, np.delete(data, np.s_[::4], 0).astype("f4"))
    assert frames.unpacked < 4.5 * data.size


def test_many_rows_are_mixed_in_bands_with_the_noise_unchanged(angles, prepared, rng, monkeypatch):
    monkeypatch.setattr(stacks, "MOST_BANDS", 14)
    clean = balls(angles[:150])
    result = prepared(clean + 0.02 * rng.normal(size=clean.shape), shifts="none")
    assert result.sigma == pytest.approx(0.02, rel=0.05)
    assert np.square(result.layers).sum() == pytest.approx(np.square(clean).sum(), rel=0.06)

"""Offsets, gaps and saturation, in counts whose line integrals are known in closed form."""

import numpy as np
import pytest

from tomokit import InputError, Scan

HALF_TURN = np.radians(np.arange(180.0))


@pytest.fixture
def clean(project):
    return project(HALF_TURN, 48, 19)


def error(result, clean):
    return np.sqrt(np.mean((result.line_integrals[:, 0] - clean[result.kept]) ** 2))


@pytest.mark.parametrize("flats", [False, True])
@pytest.mark.parametrize("values", ["auto", "counts"])
@pytest.mark.parametrize(("beam", "offset"), [(20000, -32768), (60000, -32768), (3000, -1500), (3000, -800)])
def test_an_offset_is_asked_for(beam, offset, values, flats, clean, prepared):
    frames = (beam * np.exp(-clean) + offset).round().astype("i2")
    scan = Scan(frames=frames, flats=np.full(48, beam + offset, "i2") if flats else None)
    with pytest.raises(InputError, match="dark=LEVEL"):
        prepared(scan, values=values)
    result = prepared(scan, values=values, dark=offset)
    assert error(result, clean) < 1e-3 and not result.findings


@pytest.mark.parametrize("flats", [False, True])
@pytest.mark.parametrize(("dtype", "reading"), [("u2", 65535), ("i2", 32767), ("u4", 2**32 - 1), ("u2", 3000)])
@pytest.mark.parametrize("width", [1, 2, 3, 4, 7])
def test_a_gap_of_any_width_is_filled(width, dtype, reading, flats, clean, prepared):
    frames, flat = (3000 * np.exp(-clean)).round().astype(dtype), np.full(48, 3000, dtype)
    frames[:, 20 : 20 + width] = flat[20 : 20 + width] = reading
    filled = clean.copy()
    filled[:, 19 : 21 + width] = np.linspace(clean[:, 19], clean[:, 20 + width], width + 2).T
    result = prepared(Scan(frames=frames, flats=flat if flats else None), drift="off", stripes="off")
    assert len(result.kept) == 180 and error(result, filled) < 0.01


@pytest.mark.parametrize(("ceiling", "noise"), [(65535, 0), (4095, 0), (65520, 0), (50000, 0.02)])
def test_the_saturated_share_is_named(ceiling, noise, clean, prepared, rng):
    counts = (1.3 * ceiling * np.exp(-clean + noise * rng.normal(size=clean.shape))).clip(0, ceiling).astype("u2")
    (finding,) = prepared(counts).findings
    assert f"saturated: {np.mean(counts == ceiling):.0%} of the values" in finding.reason


@pytest.mark.parametrize("beam", [200, 3000, 60000])
def test_sound_counts_raise_no_doubt(beam, clean, prepared, rng):
    counts = beam * np.exp(-clean)
    for frames in counts, counts.astype("u2"), rng.poisson(counts):
        assert not prepared(frames).findings


@pytest.mark.parametrize("crowd", [100, 300, 1000])
@pytest.mark.parametrize("place", [0.3, 1.2, 2.5])
def test_a_crowd_of_like_views_makes_no_stripes(place, crowd, project, prepared, rng):
    clean = project(np.concatenate([HALF_TURN, place + np.radians(rng.uniform(-1, 1, crowd))]), 48, 19)
    assert error(prepared(clean), clean) < 1e-6
    assert error(prepared(np.exp(-clean)), clean) < 1e-5

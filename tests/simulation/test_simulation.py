import numpy as np
import pytest
from PIL import Image

from tomokit import InputError
from tomokit.metrics import aligned_psnr
from tomokit.simulation import PHANTOMS, phantom, project, simulate
from tomokit.simulation.phantoms import Canvas
from tomokit.simulation.recipes import built_in_recipes


def centred(size):
    return np.arange(size) - (size - 1) / 2


@pytest.mark.parametrize("size", [48, 49])
@pytest.mark.parametrize("jitter", [0, 12])
def test_projections_of_a_gaussian_match_the_closed_form(size, jitter):
    rng = np.random.default_rng(0)
    angles, shifts = rng.uniform(-7, 7, 200), rng.uniform(-jitter, jitter, 200)
    axis, (x, y, width) = centred(size), (9.3, -6.1, 2.0)
    image = np.exp(-((axis - x) ** 2 + (-axis[:, None] - y) ** 2) / (2 * width**2))
    centres = x * np.cos(angles) + y * np.sin(angles) + shifts
    exact = np.sqrt(2 * np.pi) * width * np.exp(-((axis - centres[:, None]) ** 2) / (2 * width**2))
    np.testing.assert_allclose(project(image, angles, shifts if jitter else None), exact, atol=1e-5)


def test_projections_of_an_ellipse_are_its_chords():
    size, a, b = 128, 0.7, 0.3
    angles = np.linspace(0, np.pi, 20)[:, None]
    reach = a**2 * np.cos(angles - np.radians(25)) ** 2 + b**2 * np.sin(angles - np.radians(25)) ** 2
    chords = size * a * b * np.sqrt((reach - (centred(size) * 2 / size) ** 2).clip(0)) / reach
    found = project(Canvas(size).ellipse(0, 0, a, b, 25), angles.ravel())
    assert np.linalg.norm(found - chords) < 0.015 * np.linalg.norm(chords)


@pytest.mark.parametrize("size", [32, 33])
def test_even_a_rough_image_gives_its_column_and_row_sums(size):
    image = np.random.default_rng(0).random((size, size))
    sums = [image.sum(0), image.sum(1)[::-1], image.sum(0)[::-1]]
    np.testing.assert_allclose(project(image, [0, np.pi / 2, np.pi]), sums, rtol=1e-5)


@pytest.mark.parametrize("name", PHANTOMS)
def test_phantoms_span_zero_to_one_inside_the_disk(name):
    image = phantom(name, 64, seed=3)
    assert (image.min(), image.max()) == (0, 1)
    assert image[np.hypot(centred(64), centred(64)[:, None]) > 32].max() < 1e-3


def test_phantoms_have_the_symmetry_that_they_are_named_for():
    def change(name, seed, turn):
        image = phantom(name, 64, seed)
        angles = np.linspace(0, 6, 30)
        views = project(image, angles)
        return np.linalg.norm(project(image, turn(angles)) - views) / np.linalg.norm(views)

    for seed in range(3):
        assert change("round", seed, lambda angles: angles + 1) < 0.005
        assert change("mirrored", seed, lambda angles: np.pi - angles) < 0.005
        turns = [lambda angles, order=order: angles + 2 * np.pi / order for order in (2, 3, 5)]
        assert min(change("pinwheel", seed, turn) for turn in turns) < 0.005
        assert min(change("random", seed, turn) for turn in turns) > 0.1


@pytest.mark.parametrize("turn", ["half", "full"])
@pytest.mark.parametrize("distribution", ["smooth", "uniform", "peaked", "wedged"])
def test_angles_follow_the_recorded_pmf(distribution, turn):
    _, truth = simulate("round", size=8, count=50_000, distribution=distribution, turn=turn)
    counts = np.bincount(np.rint(truth.angles * 720 / (2 * np.pi)).astype(int) % 720, minlength=720)
    assert np.abs(np.cumsum(counts / 50_000 - truth.pmf)).max() < 2 / np.sqrt(50_000)  # Kolmogorov's test
    assert (truth.angles.max() < np.pi) == (turn == "half")
    folded = truth.pmf.reshape(2, -1).sum(0)
    assert np.mean(folded == 0) == pytest.approx(40 / 180 if distribution == "wedged" else 0, abs=0.01)
    assert (folded.max() > 4 * folded[folded > 0].mean()) == (distribution == "peaked")


def test_snr_is_a_ratio_of_variances():
    scan, truth = simulate("chest", size=32, count=3000, snr=3, jitter=2)
    clean = project(truth.image, truth.angles, truth.shifts)
    noise = scan.frames[:, 0] - clean
    assert clean.var() / noise.var() == pytest.approx(3, rel=0.02)
    assert noise.std() == pytest.approx(scan.sigma, rel=0.01)
    assert 1.9 < np.abs(truth.shifts).max() <= 2


def test_outliers_change_only_the_rows_that_are_marked():
    plain, _ = simulate("chest", size=32, count=200, snr=10, seed=5)
    spoiled, truth = simulate("chest", size=32, count=200, snr=10, seed=5, outliers=0.1)
    changed = (plain.frames != spoiled.frames).any((1, 2))
    assert changed.sum() == 20
    np.testing.assert_array_equal(changed, np.isnan(truth.angles))


def test_a_recipe_finds_its_picture_and_yields_to_arguments(tmp_path):
    Image.fromarray((phantom("demo", 160)[16:-16] * 200 + 30).astype(np.uint8)).save(tmp_path / "wide.png")
    (tmp_path / "mine.toml").write_text('object = "wide.png"\nsize = 40\ncount = 70\n')
    scan, truth = simulate(tmp_path / "mine.toml", count=12, size=None)
    assert scan.frames.shape == (12, 1, 40)
    assert aligned_psnr(truth.image, phantom("demo", 40)) > 22


@pytest.mark.parametrize("name", built_in_recipes())
def test_built_in_recipes_run(name):
    scan, truth = simulate(name, size=16, count=20)
    assert scan.frames.shape == (20, 1 if truth.volume is None else 16, 16)


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("chets", {}, "not a file, a phantom"),
        ("chest", {"snr": 0}, "snr"),
        ("chest", {"snr": float("nan")}, "snr"),
        ("chest", {"distribution": "flat"}, "smooth"),
        ("chest", {"count": 10**13}, "Lower --count"),
        ("chest", {"jitter": 500}, "Lower --jitter"),
        (np.ones((9, 9)), {}, "blank"),
        (np.ones((9, 9, 3)), {}, "two dimensions"),
        (np.full((9, 9), np.nan), {}, "NaN"),
    ],
)
def test_bad_input_is_named(source, settings, message):
    with pytest.raises(InputError, match=message):
        simulate(source, **settings)

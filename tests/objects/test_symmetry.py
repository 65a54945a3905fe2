import numpy as np
import pytest
from scipy import ndimage

import tomokit
from tomokit.metrics import aligned_psnr, angle_errors
from tomokit.simulation import phantom

SIZE = 40


def symmetric(order, margin=0):
    blade = np.pad(phantom("demo", SIZE // 2), ((3, SIZE // 2 - 3), (SIZE // 4 + 3, SIZE // 4 - 3)))
    image = sum(ndimage.rotate(blade, 360 * turn / order, reshape=False) for turn in range(order)).clip(0)
    return np.pad(image, margin)


def scanned(image, seed, shifts=None, count=1200, noise=0.05):
    from tomokit.simulation.forward import project

    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, count)
    clean = project(image, angles, None if shifts is None else shifts(angles))
    return clean + noise * clean.std() * rng.normal(size=clean.shape), angles


@pytest.mark.parametrize("order", [2, 4])
def test_an_even_order_is_found_imposed_and_trusted(order, seed, tmp_path):
    image = symmetric(order)
    projections, angles = scanned(image, seed)
    result = tomokit.reconstruct(projections, seed=seed, output=tmp_path)
    assert (result.symmetry, result.verdict) == (order, "reliable")
    turned = np.rot90(result.image, 4 // order)
    assert np.abs(result.image - turned).max() < 1e-3 * result.image.max()
    assert np.median(angle_errors(order * result.angles, order * angles)) / order < 1.5
    assert aligned_psnr(result.image, image) > 28
    assert any(f"{order}-fold" in note for note in result.notes)


def test_the_centre_of_symmetry_need_not_be_on_the_axis(seed):
    image = symmetric(2, margin=4)
    projections, _ = scanned(image, seed, lambda angles: 3 * np.cos(angles), count=600, noise=0.02)
    result = tomokit.reconstruct(projections, seed=seed, assess=False)
    assert result.symmetry == 2
    assert aligned_psnr(result.image, image) > 28


def test_a_small_marker_forbids_a_symmetry(seed):
    image = symmetric(2)
    image[12:14, 10:12] += image.max()
    assert tomokit.reconstruct(scanned(image, seed, count=600)[0], seed=seed, assess=False).symmetry == 1


def test_an_odd_order_is_offered_and_imposed_only_when_given(seed):
    image = symmetric(3)
    projections, _ = scanned(image, seed)
    blind, told = (tomokit.reconstruct(projections, seed=seed, symmetry=order) for order in ("auto", 3))
    assert (blind.symmetry, blind.verdict) == (1, "doubtful")
    assert any("--symmetry 3" in finding.advice for finding in blind.findings)
    assert (told.symmetry, told.verdict) == (3, "reliable")
    assert aligned_psnr(told.image, image) > 28


def test_a_symmetry_that_the_object_lacks_is_not_trusted(seed):
    projections, _ = scanned(phantom("demo", SIZE), seed, count=600)
    assert tomokit.reconstruct(projections, seed=seed, symmetry=2).verdict != "reliable"


@pytest.mark.parametrize("solver", ["tv", "fbp"])
def test_with_known_angles_one_sector_of_views_is_enough(solver):
    from tomokit.simulation.forward import project

    image, angles = symmetric(4), np.linspace(0, np.pi / 2, 40, endpoint=False)
    result = tomokit.reconstruct(project(image, angles), solver, angles=angles, symmetry=4, options={"axes": "theta:x"})
    assert result.verdict == "reliable"
    assert np.linalg.norm(result.image - image) < 0.1 * np.linalg.norm(image)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": "gan", "symmetry": 2}, "cannot honour --symmetry 2.*march"),
        ({"solver": "tv", "classes": 2}, "cannot honour --classes 2.*march"),
        ({"representation": "pixel", "symmetry": 3}, "cannot be made symmetric"),
        ({"symmetry": 0}, "symmetry"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, words):
    with pytest.raises(tomokit.InputError, match=words):
        tomokit.configure(options)


def test_a_stack_s_symmetry_is_found(seed):
    scan, _ = tomokit.simulate("ellipsoids", size=24, count=120, seed=seed)
    frames = scan.frames[:] + scan.frames[:][..., ::-1]
    frames += 0.05 * frames.std() * np.random.default_rng(seed).standard_normal(frames.shape, np.float32)
    result = tomokit.reconstruct(frames, seed=seed, assess=False, options={"effort": 0.5})
    assert result.symmetry == 2

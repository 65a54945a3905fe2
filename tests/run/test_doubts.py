"""What a run says when the data, or the angles that it is given, are not what they should be."""

import numpy as np
import pytest
import torch

import tomokit
from tomokit import InputError, Scan
from tomokit.assessment.findings import on_symmetry
from tomokit.assessment.measurements import Variation

ANGLES = np.radians(np.arange(180.0))
BLOBS = [(1.0, 0, 5.0), (1.5, 9 + 2j, 2.0), (1.2, -7 + 8j, 2.5), (2.0, -3 - 11j, 1.8)]


def blobs(angles=ANGLES, parts=BLOBS):
    """The sinogram of Gaussians, each a height, a place and a width. It peaks at 1."""
    axis, turns = np.arange(48) - 23.5, np.exp(-1j * angles)[:, None]
    total = sum(h * w * np.exp(-(((axis - (place * turns).real) / w) ** 2) / 2) for h, place, w in parts)
    return total / total.max()


def says(result, words):
    return any(words in finding.reason for finding in result.findings)


def test_a_wedge_with_exact_angles_is_doubted_for_the_wedge():
    angles = np.radians(np.arange(-60.0, 61))
    result = tomokit.reconstruct(blobs(angles), "fbp", angles=angles)
    assert result.verdict == "doubtful" and says(result, "gap in the angles")
    assert not any("angles may be wrong" in finding.advice for finding in result.findings)
    shuffled = np.random.default_rng(0).permutation(angles)
    assert tomokit.reconstruct(blobs(shuffled), "fbp", angles=angles).verdict == "failed"


def test_degrees_given_as_radians_are_named():
    assert says(tomokit.reconstruct(blobs(), "fbp", angles=np.arange(180.0)), "may be in degrees")
    assert says(tomokit.reconstruct(Scan(frames=blobs(), angles=np.arange(180.0)), "fbp"), "may be in degrees")
    many_turns = tomokit.reconstruct(blobs(np.arange(180.0)), "fbp", angles=np.arange(180.0))
    assert many_turns.verdict == "reliable" and not says(many_turns, "degrees")


@pytest.mark.parametrize(
    "angles", [torch.tensor(ANGLES, requires_grad=True), ANGLES[:, None], ANGLES[None], list(ANGLES)], ids=type
)
def test_angles_in_any_kind_of_array(angles):
    np.testing.assert_array_equal(tomokit.configure({"angles": angles}).angles, ANGLES)
    np.testing.assert_array_equal(tomokit.read(Scan(frames=blobs(), angles=angles)).angles, ANGLES)


def test_the_unit_of_given_angles_is_stated(tmp_path):
    np.savetxt(tmp_path / "angles.txt", np.arange(180))
    result = tomokit.reconstruct(blobs(), "fbp", angles=tmp_path / "angles.txt", assess=False)
    assert any("180 from 0 to 179, in degrees" in note for note in result.notes)


def test_unequal_counts_are_both_named():
    with pytest.raises(InputError, match=r"180.*170"):
        tomokit.reconstruct(Scan(frames=blobs()[:170], angles=ANGLES), "fbp")
    earlier = tomokit.reconstruct(blobs(), "fbp", angles=ANGLES, assess=False)
    with pytest.raises(InputError, match=r"180.*170"):
        tomokit.reconstruct(blobs()[:170], "fbp", init=earlier)
    for arguments in (earlier, earlier.image), (earlier.image, "truth.h5"):
        with pytest.raises(InputError, match="ndarray"):
            tomokit.evaluate(*arguments)


def test_a_replaced_volume_is_not_passed_off_as_the_old_one(tmp_path):
    stack = blobs()[:, None] * np.array([1, 0.8, 0.6])[:, None]
    arguments = {"solver": "fbp", "angles": ANGLES, "assess": False}
    tomokit.save_result(tmp_path / "result.h5", tomokit.reconstruct(stack, **arguments))
    first = tomokit.load_result(tmp_path)
    tomokit.save_result(tmp_path / "result.h5", first)
    np.testing.assert_array_equal(first.volume[1], first.image)
    tomokit.reconstruct(2 * stack, output=tmp_path, force=True, **arguments)
    with pytest.raises(InputError, match="replaced"):
        first.volume[1]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (-blobs(), "less than zero"),
        (np.where(np.arange(180)[:, None] % 2, blobs(), 0), "50% of the projections"),
        (
            Scan(frames=(85000 * np.exp(-2 * blobs())).clip(0, 65535).astype("u2"), flats=np.full(48, 65535)),
            "saturated",
        ),
    ],
)
def test_what_preparation_cannot_mend_is_never_reliable(data, words):
    result = tomokit.reconstruct(data, "fbp", angles=ANGLES)
    assert result.verdict != "reliable" and says(result, words)


def seven_blobs(seed):
    """Unequal ones, moved so that the centroid is on the axis and the second moment is the same in all directions."""
    rng = np.random.default_rng(seed)
    heights, widths, places = rng.uniform(0.5, 1.5, 7), rng.uniform(1.5, 2.5, 7), rng.normal(size=(7, 2))
    masses = heights * widths**2
    places -= np.average(places, 0, masses)
    places = places @ np.linalg.inv(np.linalg.cholesky(places.T * masses @ places)).T @ [1, 1j]
    return list(zip(heights, 15 * places / abs(places).max(), widths, strict=True))


def symmetry_found(parts, make_problem):
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    variation = Variation.of(make_problem(blobs(angles, parts), 1e-4), tomokit.Estimate(angles=torch.tensor(angles)))
    return any("3-fold" in finding.reason for finding in on_symmetry({1: (100, 1)}, variation, 1, 1))


def test_equal_second_moments_are_no_symmetry(make_problem):
    assert not any(symmetry_found(seven_blobs(seed), make_problem) for seed in range(10))


@pytest.mark.parametrize("order", [3, 5, 7])
def test_an_odd_symmetry_shows_in_the_moments(order, make_problem):
    turns = np.exp(2j * np.pi * np.arange(order) / order)
    assert symmetry_found([(h, place * turn, w) for h, place, w in BLOBS for turn in turns], make_problem)

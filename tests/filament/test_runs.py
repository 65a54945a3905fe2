"""Whole runs on small simulated filaments."""

import shutil
import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
import torch
from scipy import ndimage

import tomokit
from tomokit.testing.devices import DeviceGenerator, strict_device
from tomokit_filament import Filament, refinement, search
from tomokit_likelihood.toolkit import minimise

HASTY = {"effort": 0.25}


@pytest.fixture
def brief(monkeypatch):
    """Cuts every fit short, for tests of what does not depend on the answer."""
    monkeypatch.setattr(search, "minimise", lambda objective, point, _: minimise(objective, point, 2))
    monkeypatch.setattr(refinement, "STEPS", 1)
    monkeypatch.setattr(refinement, "ITERATIONS", 2)


def test_the_cross_section_and_its_crossover_are_found(solved, correlation):
    filament, _, result = solved
    assert correlation(result.image, filament.image) > 0.95
    assert result.crossover == pytest.approx(filament.crossover * 1e-10, rel=0.03, abs=0)
    assert result.image.sum() == pytest.approx(filament.image.sum(), rel=0.15)
    assert (result.verdict, result.symmetry, result.images) == ("reliable", 1, None)


def test_junk_and_empty_classes_are_named(solved):
    result = solved[2]
    assert {index: reason[:4] for index, reason in result.left_out.items()} == {3: "Empt", 20: "Junk", 21: "Junk"}
    assert np.flatnonzero(np.isnan(result.angles)).tolist() == [3, 20, 21]
    assert any("class 21, 22" in note for note in result.notes)


def test_the_exhibits_show_the_evidence(solved):
    filament, _, result = solved
    exhibits = {exhibit.title: exhibit.values for exhibit in result.exhibits}
    classes, reprojections = exhibits["Classes and reprojections"].reshape(19, 2, -1).transpose(1, 0, 2)
    assert np.linalg.norm(classes - reprojections) < 0.35 * np.linalg.norm(classes)
    crossovers, likelihoods = exhibits["Likelihood against the crossover"]
    assert crossovers[likelihoods.argmax()] == pytest.approx(filament.crossover, rel=0.1)
    assert len(exhibits["Junk classes"]) == 2


def test_the_map_has_the_chosen_hand_and_says_that_it_was_chosen(solved):
    filament, folder, result = solved
    volume = mrcfile.read(folder / "map.mrc")
    centre, turn = len(volume) // 2, np.radians(180 * 20 * filament.pixel_size / filament.crossover)
    places = np.arange(len(volume)) - centre
    # Right-handed: a point goes from x towards y as z grows.
    source = (places + 1j * places[:, None]) * np.exp(-1j * turn) + (1 + 1j) * centre
    turned = ndimage.map_coordinates(volume[centre], [source.imag, source.real])
    assert np.corrcoef(turned.ravel(), volume[centre + 20].ravel())[0, 1] > 0.98
    twist = starfile.read(folder / "poses.star")["particles"]["rlnHelicalTwist"]
    assert twist.to_numpy() == pytest.approx(180 * 4.8 / filament.crossover, rel=0.03)
    assert any("cannot tell" in note and "right-handed" in note for note in result.notes)


@pytest.mark.skipif(not shutil.which("relion_project"), reason="needs RELION")
@pytest.mark.parametrize("hand", [1, -1])
def test_relion_projects_the_map_onto_the_classes(solved, tmp_path, hand):
    filament, _, result = solved
    Filament().export(replace(result, details=result.details | {"twists": hand * result.details["twists"]}), tmp_path)
    words = f"relion_project --i map.mrc --ang poses.star --o seen --angpix {filament.pixel_size}"
    subprocess.run(words.split(), cwd=tmp_path, check=True, capture_output=True)
    middle = np.s_[:, 12:-12, 12:-12]
    seen, classes = mrcfile.read(tmp_path / "seen.mrcs")[middle], filament.frames[np.isfinite(result.angles)][middle]
    for each, other in zip(*(ndimage.gaussian_filter1d(side, 1.5, axis=1) for side in (seen, classes)), strict=True):
        assert np.corrcoef(each.ravel(), other.ravel())[0, 1] > 0.97


def test_two_polymorphs_are_told_apart_and_one_is_symmetric(small, correlation, seed, tmp_path):
    common, rare = small(count=16, crossover=450.0), small(1, count=12, symmetry=2, crossover=380.0)
    scan = replace(common.scan, frames=np.concatenate([rare.frames, common.frames]))
    result = tomokit.reconstruct(scan, filament=True, seed=seed, options=HASTY, output=tmp_path / "run")
    assert result.classes.tolist() == [1] * 12 + [0] * 16
    assert result.details["symmetries"].tolist() == [1, 2]
    assert result.details["crossovers"] == pytest.approx([450e-10, 380e-10], rel=0.03, abs=0)
    assert min(correlation(result.images[0], common.image), correlation(result.images[1], rare.image)) > 0.95
    assert (tmp_path / "run/map_2.mrc").exists()


def test_a_given_symmetry_is_imposed_through_a_halo_and_reversed_contrast(small, correlation, seed):
    filament = small(symmetry=2, defocus=15000)
    scan = replace(filament.scan, frames=7 - 1e-3 * filament.frames)
    result = tomokit.reconstruct(scan, filament=True, symmetry=2, classes=1, seed=seed, options=HASTY)
    np.testing.assert_allclose(result.image, result.image[::-1, ::-1], atol=1e-4 * result.image.max())
    assert result.symmetry == 2 and correlation(result.image, filament.image) > 0.93


@pytest.mark.parametrize(("fault", "words"), [("crossover", "crossover"), ("symmetry", "held out")])
def test_a_wrong_answer_is_not_reliable(small, seed, fault, words):
    filament = small(count=8)
    wishes = {"crossover": {"crossover": 1.3 * filament.crossover}, "symmetry": {"symmetry": 3}}[fault]
    result = tomokit.reconstruct(
        filament.scan, filament=True, seed=seed, classes=1, options=HASTY, **{"symmetry": 1} | wishes
    )
    # So few classes often leave a gap in the views, for which even the right answer is doubted.
    assert any(words in finding.reason for finding in result.findings if finding.verdict != "reliable")


@pytest.mark.parametrize(("count", "snr", "doubt"), [(1, 8, "cannot check"), (8, 0.05, "against the noise")])
def test_scarce_data_give_an_answer_that_is_in_doubt(small, brief, count, snr, doubt):
    result = tomokit.reconstruct(small(count=count, snr=snr).scan, filament=True, symmetry=1, classes=1, options=HASTY)
    assert np.isfinite(result.image).all() and any(doubt in finding.reason for finding in result.findings)


class Recorder(tomokit.Monitor):
    def __init__(self, state=None):
        self.state, self.offers = state, []

    def checkpoint(self, state):
        self.offers.append({key: value.cpu().clone() for key, value in state().items()})

    def resumed(self):
        return self.state


def test_a_resumed_run_repeats_no_step_and_ends_the_same(small, seed, brief):
    def run(monitor):
        return tomokit.reconstruct(
            small(count=8).scan, filament=True, symmetry=1, seed=seed, options=HASTY, monitor=monitor
        )

    unbroken = run(first := Recorder())
    resumed = run(second := Recorder(first.offers[0]))
    assert len(second.offers) == len(first.offers) - 1
    np.testing.assert_array_equal(resumed.image, unbroken.image)


def test_a_checkpoint_of_other_steps_starts_the_run_anew(small, seed, brief):
    def run(monitor):
        scan = small(count=4).scan
        return tomokit.reconstruct(scan, filament=True, symmetry=1, seed=seed, options=HASTY, monitor=monitor)

    # As release 0.2.0 wrote it.
    old = {"0.costs": torch.zeros(3), "0.images": torch.ones(3, 32, 32), "0.sweeps": torch.ones(3)}
    old["generator"] = torch.Generator().manual_seed(seed + 1).get_state()
    np.testing.assert_array_equal(run(Recorder(old)).image, run(Recorder()).image)


def test_every_tensor_stays_on_the_device(small, registry, seed, brief):
    frames = [
        small(offset, count=5, junk=offset, defocus=15000, symmetry=2, crossover=300.0).frames for offset in (0, 1)
    ]
    scan = replace(small(count=1).scan, frames=np.concatenate(frames))
    with strict_device("cuda" if torch.cuda.is_available() else "cpu") as device:
        # A generator forgets the stand-in's index, and a workflow takes its device from the generator.
        generator = type("Placed", (DeviceGenerator,), {"device": device})(device).manual_seed(seed)
        task = tomokit.Task(scan=scan, registry=registry, generator=generator, classes=2)
        result = Filament(effort=0.05).run(task, tomokit.Monitor())
    assert np.isfinite(result.image).all()

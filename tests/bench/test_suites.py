import csv
import math
import re
import time
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from PIL import Image

from tomokit import Scan, prepare, reconstruct
from tomokit.bench import benchmark, paper, speed, trust
from tomokit.bench.faults import STUDIED, UNSEEN, Exposure
from tomokit.bench.peers import VIEWS, CentralSlices
from tomokit.bench.study import Outcome, Study
from tomokit.bench.trials import NOISE_KEYS
from tomokit.bench.watching import Convergence, Stopped
from tomokit.cli import main
from tomokit.metrics import aligned_psnr
from tomokit.settings import configure
from tomokit.simulation import phantom, project, simulate
from tomokit.solving import pose


def test_paper_runs_pictures_through_the_command_line(tmp_path):
    Image.fromarray((255 * phantom("chest", 64)).astype(np.uint8)).save(tmp_path / "lung.png")
    words = ["bench", "paper", "-o", tmp_path / "out", "--quick", "--images", tmp_path]
    run = CliRunner().invoke(main, [*map(str, words), "--only", "tv", "--only", "lung/clean/gan-learned"])
    assert run.exit_code == 0, run.output
    rows = {row["cell"]: row for row in csv.DictReader((tmp_path / "out/table.csv").open())}
    assert float(rows["lung/clean/tv"]["psnr"]) > float(rows["lung/snr3/tv"]["psnr"]) > 20
    assert rows["lung/clean/gan-learned"]["paper_d_tv"] == "0.041"
    assert 0 < float(rows["lung/clean/gan-learned"]["d_tv"]) < 1
    assert "3 of 18 cells" in run.stdout
    for name in ("images", "profiles", "pmfs", "convergence"):
        assert np.ptp(Image.open(tmp_path / f"out/{name}.png").convert("L")) > 200


def test_every_method_and_early_stop_is_a_valid_setting(registry):
    for method in paper.METHODS.values():
        parts = {key: value for key, value in method._asdict().items() if value and key != "given"}
        options = parts | paper.QUICK_OPTIONS.get(method.solver, {}) | ({"pmf": [1]} if method.given == "pmf" else {})
        assert configure(options, registry=registry).solver.name == method.solver
    for family in trust.FAMILIES.values():
        for name, stop in product(family.solvers, family.stops):
            solver = configure({"solver": name, **family.shared, **stop}, registry=registry).solver
            assert stop.items() <= dict(solver.options).items()


def test_trust_covers_its_ranges_and_each_seed_has_its_own_trials():
    def plan(seed):
        return [cell.labels for cell in trust.cells(Study(suite="trust", seed=seed), {})]

    trials = plan(0)
    assert len(trials) == 1000 and trials == plan(0)
    assert not {trial["seed"] for trial in trials} & {trial["seed"] for trial in plan(1)}
    for key, ends in {"snr": (math.inf, 0.1), "count": (100, 20_000), "distribution": ("peaked", "wedged")}.items():
        assert set(ends) <= {trial[key] for trial in trials}
    assert sum(trial["size"] >= 256 and trial["object"] in ("core", "foam") for trial in trials) >= 200
    assert {cell.labels["size"] for cell in trust.cells(Study(suite="trust", quick=True), {})} == {trust.QUICK_SIZE}


def test_each_unseen_fault_grows_with_its_strength_and_no_object_explains_it():
    image, angles = phantom("random", 24), np.linspace(0, 2 * np.pi, 120, endpoint=False)
    pixels = np.stack([project(pixel.reshape(image.shape), angles).ravel() for pixel in np.eye(image.size)], 1)
    basis = np.linalg.qr(pixels.astype(float)).Q
    for fault in UNSEEN:
        faint, severe = (Exposure(image, angles, strength, np.random.default_rng(0)) for strength in (0.1, 1.0))
        errors = np.stack([(fault(scan) - scan.clean).ravel() for scan in (faint, severe)], 1)
        unexplained = (errors - basis @ (basis.T @ errors)).std(0) / severe.clean.std()
        assert fault not in STUDIED and unexplained[1] > max(0.02, 2 * unexplained[0]), fault.__name__


@pytest.mark.parametrize(("family", "allowed"), [("plain", 1), ("unseen-faults", 5)])
def test_only_so_many_of_a_hundred_bad_results_may_be_called_reliable(family, allowed):
    def missed(count):
        verdicts = ["reliable"] * count + ["failed"] * (100 - count)
        rows = [{"cell": "", "family": family, "snr": 3, "gap": 9.0, "verdict": verdict} for verdict in verdicts]
        return "missed" in trust.tabulate([Outcome(row) for row in rows], len(rows))[1]

    assert not missed(allowed) and missed(allowed + 1)


@pytest.mark.parametrize(
    ("family", "snr", "gap", "verdict", "outcomes"),
    [
        ("plain", 1, 3.0, "reliable", ["met", "met"]),
        ("plain", 0.1, 3.1, "reliable", ["missed", "met"]),
        ("symmetric", 3, 9.0, "reliable", ["missed", "met"]),
        ("noise", 0, None, "reliable", ["missed", "met"]),
        ("wedged", 1, 1.0, "doubtful", ["met", "missed"]),
        ("plain", 0.3, 0.0, "doubtful", ["met", "met"]),
        ("symmetric", 3, 0.0, "doubtful", ["met", "met"]),
    ],
)
def test_one_more_trial_decides_the_criteria(family, snr, gap, verdict, outcomes):
    trials = [("plain", 3, 0.0, "reliable")] * 5 + [("plain", 3, 9.0, "failed"), (family, snr, gap, verdict)]
    rows = [dict(zip(("family", "snr", "gap", "verdict"), trial, strict=True), cell="") for trial in trials]
    _, page = trust.tabulate([Outcome(row) for row in rows], len(rows))
    assert [re.search(rf"{words}.*\| (\w+) +\|", page)[1] for words in ("modelled faults", "Good results")] == outcomes


def test_a_trial_keeps_its_oracle_and_its_findings_and_noise_is_not_trusted(tmp_path, seed, monkeypatch):
    runs = []

    def recorded(*arguments, **keywords):
        runs.append((keywords.get("init"), reconstruct(*arguments, **keywords)))
        return runs[-1][1]

    monkeypatch.setattr("tomokit.bench.trials.reconstruct", recorded)
    noise, trial = benchmark("trust", tmp_path, quick=True, only=["plain", "noise"], seed=seed)
    assert trial["gap"] == trial["twin_psnr"] - trial["psnr"]
    # The seed deals the trial's noise, so no score is sure to be high.
    ((truth, oracle),) = [(start.image, result) for start, result in runs if start is not None]
    np.testing.assert_array_equal(truth, phantom(trial["object"], trial["size"], trial["seed"]))
    assert trial["twin_psnr"] == pytest.approx(aligned_psnr(oracle.image, truth)) and trial["findings"]
    assert noise["verdict"] != "reliable"
    assert (tmp_path / "verdicts.png").exists()


@pytest.mark.parametrize("family", ["instruments", "mixtures", "studied-faults", "unseen-faults"])
def test_a_trial_s_oracle_has_its_object_and_angles_but_not_its_fault(family):
    cells = [cell for cell in trust.cells(Study(suite="trust"), {}) if cell.labels["family"] == family]
    for trial in {str(cell.labels["fault"]).split()[0]: cell.measure.__self__ for cell in cells}.values():
        faulty, sound = replace(trial, recipe=trial.recipe | {"size": 24, "count": 100}).scans()
        assert np.corrcoef(faulty.truth.image.ravel(), sound.truth.image.ravel())[0, 1] > 0.999
        assert np.isin(faulty.truth.angles[np.isfinite(faulty.truth.angles)], sound.truth.angles).all()
        is_noise = not trial.fault.keys().isdisjoint(NOISE_KEYS)
        assert np.array_equal(faulty.scan.frames[:], sound.scan.frames[:]) == is_noise


def test_the_map_shows_that_noise_costs(tmp_path, seed):
    clean, noisy = benchmark("map", tmp_path, quick=True, only="100", seed=seed)
    assert clean["twin_psnr"] > noisy["twin_psnr"] + 5
    assert (clean["ending"], noisy["ending"]) == ("recovered", "too little data")
    assert (tmp_path / "map-chest.png").exists()


def test_finufft_is_timed_on_the_same_views():
    pytest.importorskip("finufft")
    image = phantom("chest", 33)
    spectra = CentralSlices(image, 1).forward().reshape(VIEWS // 2, -1)
    views = np.fft.fftshift(np.fft.ifft(spectra).real, axes=-1)
    expected = project(image, np.arange(VIEWS // 2) * (2 * np.pi / VIEWS))
    np.testing.assert_allclose(views, expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA"))]
)
def test_speed_times_the_projector_and_the_solvers_steps(tmp_path, device):
    pytest.importorskip("finufft")
    before = torch.get_num_threads()
    rows = benchmark("speed", tmp_path, quick=True, only=["finufft/disk/*", "step"], device=device)
    assert {row["work"].partition(":")[0] for row in rows} >= {"disk", "march", "gan"}
    assert all(row["ratio"] == row["seconds"] / row["peer_seconds"] > 0 for row in rows)
    assert torch.get_num_threads() == before


def test_speed_times_a_volume_beside_astra(tmp_path):
    pytest.importorskip("astra")
    (row,) = benchmark("speed", tmp_path, quick=True, only=["volume/tv"])
    assert row["beside"] == "ASTRA CPU FBP" and row["peer_seconds"] > 0


@pytest.mark.parametrize(
    ("psnr", "peer_psnr", "peer_seconds", "met", "words"),
    [
        (24, 24, 300, "yes", "150× faster |"),
        (24, 24, 100, "no", "50× faster |"),
        (24, 20, 300, "yes", "150× faster or better"),
        (24, 20, 100, "unknown", "gan stopped short"),
        (20, 20, 300, "no", "march stopped short"),
    ],
)
def test_a_capped_race_is_reported_as_a_bound(psnr, peer_psnr, peer_seconds, met, words):
    race = {"seconds": 2, "peer_seconds": peer_seconds, "psnr": psnr, "peer_psnr": peer_psnr, "target": 0.01}
    (row,), page = speed.tabulate([Outcome({"comparisons": [race]})], 1)
    assert row["met"] == met and words in page


@pytest.mark.parametrize("margin", [0, 40])
def test_convergence_scores_a_solvers_image_in_the_truths_units_and_grid(registry, monkeypatch, margin):
    simulation = simulate("molecule", size=40, count=200)
    scan = Scan(frames=7 * np.pad(simulation.scan.frames, [(0, 0), (0, 0), (margin, margin)]))
    settings = configure({"solver": "fbp", "run.angles": simulation.truth.angles}, registry=registry)
    image = settings.solver.solve(pose(prepare(scan), settings)).image

    monkeypatch.setattr(time, "perf_counter", iter(range(100)).__next__)
    convergence = Convergence(scan, 7 * np.pad(simulation.truth.image, margin), ratio=2, goal=30)
    with pytest.raises(Stopped):
        convergence.progress(0.5, "", image=lambda: image)
    assert convergence.curve[0][1] > 30

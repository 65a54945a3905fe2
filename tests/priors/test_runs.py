"""A prior reaches every image that a run makes, is recorded, and is refused where it would be lost."""

import tomllib

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import tomokit
from tomokit.cli import main
from tomokit.storage.dataset import write_dataset


class EmptyTop(tomokit.Prior):
    """Insists that the upper half of the image is empty, which no object here is."""

    name = "empty-top"

    def __init__(self, **options):
        super().__init__(**options)
        self.calls = 0

    def penalty(self, images, noise):
        self.calls += 1
        return 1000 * (images[:, : images.shape[1] // 2] / noise).square().sum((1, 2))


def top_share(images):
    images = np.asarray(images)
    return np.linalg.norm(images[..., : images.shape[-2] // 2 - 1, :]) / np.linalg.norm(images)


@pytest.mark.parametrize(
    ("recipe", "more"),
    [
        ({"snr": 5}, {}),
        ({"snr": 1e5}, {}),
        ({"snr": 30}, {"ordered": True}),
        ({"snr": 30}, {"size": 28}),
    ],
    ids=["noisy", "clean", "held angles", "another size"],
)
def test_it_shapes_the_image_of_march(recipe, more, seed):
    scan, truth = tomokit.simulate("demo", size=20, count=100, seed=seed, **recipe)
    order = np.argsort(truth.angles)
    options = {"effort": 0.15, "hardening": 0, "symmetry": 1, "classes": 1}
    given = {"init": truth.image, "beam": "parallel", "noise": "white", "options": options, "assess": False}
    result = tomokit.reconstruct(scan.frames[:][order], prior=EmptyTop, seed=seed, **given, **more)
    assert top_share(result.image) < 0.1 < 0.4 < top_share(truth.image)


@pytest.mark.parametrize(("fan_degrees", "fit"), [(0, "auto"), (12, "frames"), (12, "fdk")])
def test_it_shapes_every_slice_of_a_volume(fan_degrees, fit, seed):
    scan, truth = tomokit.simulate({"object": "ellipsoids", "fan_degrees": fan_degrees}, size=16, count=30, seed=seed)
    options = {"fit": fit, "iterations": 12, "hardening": 0}
    result = tomokit.reconstruct(scan, "tv", prior=EmptyTop, angles=truth.angles, options=options, assess=False)
    assert max(top_share(image) for image in result.volume[5:11]) < 0.1


@pytest.mark.parametrize(("rows", "prior", "says"), [(2, EmptyTop, True), (2, None, False), (1, EmptyTop, False)])
def test_a_stack_says_that_its_angles_were_found_without_it(rows, prior, says):
    scans = [tomokit.simulate(name, size=16, count=40, distribution="uniform") for name in ("demo", "chest")[:rows]]
    frames = np.stack([tomokit.project(each.truth.image, scans[0].truth.angles) for each in scans], axis=1)
    result = tomokit.reconstruct(frames, prior=prior, assess=False, classes=1, options={"effort": 0.1})
    assert any("found without it" in finding.reason for finding in result.findings) == says


def test_the_verdict_is_made_without_it(seed):
    scan, truth = tomokit.simulate("demo", size=20, count=100, snr=30, seed=seed)
    prior = EmptyTop()
    settings = tomokit.configure({"prior": prior, "hardening": 0})
    problem = tomokit.pose(tomokit.prepare(scan, settings.prepare), settings)
    image, angles = (torch.tensor(values, dtype=torch.float32) for values in (truth.image, truth.angles))
    side = problem.layers.shape[-1]
    image = torch.nn.functional.interpolate(image[None, None], side)[0, 0]
    tomokit.assess(problem, tomokit.Estimate(image=image, angles=angles, pmf=torch.full((8,), 1 / 8)))
    assert problem.prior is prior and prior.calls == 0


def test_the_command_records_it_and_the_config_replays(tmp_path, seed):
    write_dataset(tmp_path / "scan.h5", *tomokit.simulate("demo", size=24, count=60, snr=10, seed=seed))
    words = [
        "--solver",
        "tv",
        "--prior",
        "edges",
        "--set",
        "weight=2",
        "--set",
        "iterations=8",
        "--set",
        "assess=false",
    ]
    outcome = CliRunner().invoke(main, ["run", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "run"), *words])
    assert outcome.exit_code == 0, outcome.output
    config = tmp_path / "run/config.toml"
    saved = tomllib.loads(config.read_text())
    assert saved["run"]["prior"] == "edges" and saved["prior"] == {"weight": 2}

    image = tomokit.load_result(tmp_path / "run").image
    np.testing.assert_allclose(tomokit.reconstruct(tmp_path / "scan.h5", config=config).image, image, atol=1e-5)
    assert not np.allclose(tomokit.reconstruct(tmp_path / "scan.h5", config=config, prior="none").image, image)


def test_a_run_from_before_priors_does_not_resume_with_one(tmp_path):
    scan, output = tomokit.simulate("demo", size=24, count=60, snr=10).scan, tmp_path / "run"
    given = {"solver": "tv", "options": {"iterations": 4}, "assess": False, "output": output}
    tomokit.reconstruct(scan, **given)
    record = output / ".fingerprint"
    record.write_text(record.read_text().replace('"run.prior": "none", ', "", 1))
    assert "run.prior" not in record.read_text()
    tomokit.reconstruct(scan, resume=True, **given)
    with pytest.raises(tomokit.InputError, match="other data or settings"):
        tomokit.reconstruct(scan, prior="edges", resume=True, **given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "gan"}, "Solver 'gan' cannot honour --prior edges.*march, tv"),
        ({"finisher": "fbp"}, "finisher 'fbp' cannot honour --prior edges"),
        ({"workflow": "filament"}, "no use for prior"),
        ({"prior": "edgse"}, "edges"),
        ({"prior": torch.nn.Identity()}, "tomokit.Prior"),
        ({"prior": EmptyTop(), "prior.weight": 2}, "options are fixed"),
    ],
)
def test_it_is_refused_where_it_would_be_lost(options, message, registry):
    with pytest.raises(tomokit.InputError, match=message):
        tomokit.configure({"prior": "edges"} | options, registry=registry)


def test_its_options_without_it_are_refused(registry):
    with pytest.raises(tomokit.InputError, match="names no prior"):
        tomokit.configure(config={"prior": {"weight": 2}}, registry=registry)

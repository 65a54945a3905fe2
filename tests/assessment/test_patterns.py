import math

import numpy as np
import pytest
import torch

import tomokit
from tomokit.assessment.attribution import Cells, attribute, cells_of
from tomokit.assessment.findings import PATTERNS, on_hardening
from tomokit.assessment.sampling import sample_of
from tomokit.assessment.spectra import Spectra
from tomokit.assessment.views import Views
from tomokit.bench.faults import FAULTS, Exposure
from tomokit.simulation import phantom
from tomokit_linear import TotalVariation

SIZE = 40


def scan_with(kind, seed, strength=1.0, count=800, size=SIZE):
    rng = np.random.default_rng(seed)
    exposure = Exposure(phantom("demo", size), rng.uniform(0, 2 * np.pi, count), strength, rng)
    projections = FAULTS[kind](exposure) if kind else exposure.clean
    return projections + 0.03 * exposure.clean.std() * rng.normal(size=projections.shape), exposure.angles


def from_angles(projections, angles, **arguments):
    plain = {"axes": "theta:x", "stripes": "off", "drift": "off", "shifts": "none"}
    return tomokit.reconstruct(projections, "tv", angles=angles, options=plain, **arguments)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("afterglow", "afterglow"),
        ("shrinking", "time-size"),
        ("defocusing", "time-focus"),
        ("distortion", "column-place"),
        ("fringes", "halo"),
        ("ghost", "ghost"),
        ("shaking", "shaking"),
        ("scatter", "scatter"),
    ],
)
def test_a_fault_that_the_model_lacks_is_named_and_shown(kind, name, seed):
    result = from_angles(*scan_with(kind, seed, 0.6))
    assert result.verdict != "reliable"
    assert any(PATTERNS[name][0] in finding.reason for finding in result.findings)
    (exhibit,) = result.exhibits
    assert exhibit.values.shape[:2] == (2, SIZE)


@pytest.mark.parametrize(("strength", "verdict"), [(0.4, "reliable"), (4, "doubtful")])
def test_rings_are_named_and_raise_a_doubt_unless_they_are_faint(strength, verdict, seed):
    result = from_angles(*scan_with("rings", seed, strength))
    assert [each.verdict for each in result.findings if PATTERNS["stripes"][0] in each.reason] == [verdict]


@pytest.mark.parametrize("strength", [0.3, 0.6])
def test_a_fault_that_two_suspects_resemble_gets_its_own_name_or_none(strength, seed):
    result = from_angles(*scan_with("starvation", seed, strength))
    named = [name for name, (sign, _) in PATTERNS.items() if any(sign in each.reason for each in result.findings)]
    assert result.verdict != "reliable" and named in (["intensity"], ["angle"])


def test_a_sound_scan_and_a_harmless_fault_pass(seed):
    for kind in None, "shrinking":
        result = from_angles(*scan_with(kind, seed, 0.01))
        assert (result.verdict, result.exhibits) == ("reliable", ())


@pytest.mark.parametrize("turn", [np.pi, 2 * np.pi])
def test_a_suspect_s_whole_size_is_read_from_the_part_that_no_image_explains(make_problem, turn, seed):
    """The estimate is the image that fits best, so it has taken up nearly all of the fault."""
    rng = np.random.default_rng(seed)
    angles, x = rng.uniform(0, turn, 3000), np.linspace(-1, 1, SIZE)
    clean = tomokit.project(phantom("molecule", SIZE), angles)
    fault = 0.2 * clean * x**2
    known = torch.tensor(angles, dtype=torch.float32)
    problem = make_problem(clean + fault + 0.002 * rng.normal(size=clean.shape), 0.002, angles=known)
    estimate = TotalVariation(constraints="never").solve(problem)
    cells = Cells.of(problem, estimate, known, Views.of(problem, estimate.image))
    assert cells.residuals.square().mean() < 0.1 * np.mean(fault**2)
    found = attribute(problem, estimate, cells, noise=0.02)
    assert found.name == "column-gain"
    # So little of it shows that its size is drawn towards zero, for which the factor on its harm allows.
    assert np.linalg.norm(found.values[cells_of(known)].numpy() - fault) < 0.55 * np.linalg.norm(fault)


def test_a_response_that_is_all_but_flat_is_not_trusted():
    assert not list(on_hardening(bend=0.3, share=1e-3))
    assert [finding.verdict for finding in on_hardening(bend=3, share=1e-3)] == ["doubtful"]


def test_a_fault_that_binning_hides_is_found_at_full_size(seed):
    projections, angles = scan_with(None, seed, size=96, count=400)
    projections += 0.1 * projections.std() * np.cos(2.2 * np.arange(96)) * np.sign(np.cos(7 * angles))[:, None]
    settings = {"axes": "theta:x", "working_size": 32, "stripes": "off"}
    result = tomokit.reconstruct(projections, "tv", angles=angles, options=settings)
    assert any("at full size" in finding.reason for finding in result.findings)


def test_the_resolution_is_not_bounded_by_the_working_copy(seed):
    projections, angles = scan_with(None, seed, size=96, count=400)
    result = tomokit.reconstruct(projections, "tv", angles=angles, options={"axes": "theta:x", "working_size": 32})
    assert result.verdict == "reliable"
    assert 2 <= result.resolution < 4


def test_a_pattern_s_energy_is_that_of_the_image_that_has_such_projections(make_problem):
    """Parseval's theorem, for a change of sign halfway through, which no steady image can take up."""
    image, angles = phantom("molecule", SIZE), np.random.default_rng(0).permutation(1200) * (2 * np.pi / 1200)
    clean = tomokit.project(image, angles)
    signs = np.where(np.arange(1200) < 600, 1.0, -1.0)[:, None]
    problem, known = make_problem(clean * (1 + 0.1 * signs)), torch.tensor(angles, dtype=torch.float32)
    ones = torch.ones(SIZE // 2 + 1)
    spectra = Spectra(torch.arange(len(ones)) / SIZE, ones, 0 * ones, ones)
    pattern = sample_of(problem, tomokit.Estimate(image=torch.from_numpy(image)), known).patterns(spectra)[-1]
    assert pattern.name == "time-shape"
    assert pattern.energy == pytest.approx(0.01 * (image**2).sum(), rel=0.25)


@pytest.mark.parametrize("crossing", [0.08, 0.15])
def test_without_a_prior_the_resolution_is_where_the_noise_is_three_times_the_signal(crossing):
    frequencies = torch.arange(129) / 256
    signal = frequencies.clamp_min(1e-3) ** -2
    noise = signal * (frequencies / crossing) ** 3 / 2  # Of the whole data: half of a half's.
    spectra = Spectra(frequencies, signal, noise, signal / (signal + 2 * noise))
    assert spectra.resolution(signal + noise, 0.0) == pytest.approx(1 / (crossing * math.cbrt(6)), rel=0.12)

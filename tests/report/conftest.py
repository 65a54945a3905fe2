from dataclasses import replace

import numpy as np
import pytest

from tomokit import Exhibit, Finding, Result, simulate
from tomokit.preparation.prepared import Prepared

SIZE, COUNT = 48, 300
MARKUP = "<b id=\"intruder\">a & 'b'</b></script>{{ 7 * 7 }}"


@pytest.fixture(scope="session")
def simulation():
    return simulate("demo", size=SIZE, count=COUNT, turn="full")


@pytest.fixture(scope="session")
def result(simulation):
    """A result that is the truth, with its first projection left out."""
    scan, truth = simulation
    rng, frequencies = np.random.default_rng(0), np.linspace(0, 0.5, 30)
    dropped = np.r_[np.nan, np.ones(COUNT - 1)]
    return Result(
        image=truth.image,
        angles=truth.angles * dropped,
        pmf=truth.pmf,
        verdict="doubtful",
        findings=(Finding("doubtful", "Starts disagree.", "Try more."), Finding("reliable", "The fit is good.")),
        solver="march",
        sigma=scan.sigma,
        pixel_size=1.0,
        pixel_unit="detector pixel",
        angle_uncertainty=np.linspace(0.01, 0.02, COUNT) * dropped,
        residuals=rng.normal(1, 0.07, COUNT) * dropped,
        frc_frequencies=frequencies,
        frc=1 / (1 + (frequencies / 0.275) ** 8),
        resolution=2.9,
        left_out={0: "blank"},
        notes=("Read as line integrals.",),
        history=tuple((step / 10, f"stage {step // 10}", 1e4 / (1 + step) ** 2) for step in range(50)),
    )


@pytest.fixture(scope="session")
def prepared(simulation):
    scan = simulation.scan
    return Prepared(
        layers=scan.frames[1:],
        sigma=scan.sigma,
        step=1.0,
        offsets=None,
        shifts="none",
        line_integrals=scan.frames[1:],
        full_sigma=scan.sigma,
        size=SIZE,
        kept=np.arange(1, COUNT),
        left_out={0: "blank"},
        decisions=(),
        recorded_angles=None,
        pixel_size=None,
    )


@pytest.fixture(scope="session")
def stack(result):
    """Pixels of 2 µm and slices 3 µm apart, with one bright voxel in slice 4, row 10 and column 30."""
    volume = np.zeros((20, SIZE, SIZE), np.float32)
    volume[4, 10, 30] = 1
    return replace(result, volume=volume, pixel_size=2e-6, slice_spacing=3e-6, pixel_unit="m", shifts=np.ones(COUNT))


@pytest.fixture(scope="session")
def filament(result):
    """With all that only some results have."""
    image = result.image
    return replace(
        result,
        pixel_size=2e-10,
        pixel_unit="m",
        frc_threshold=0.5,
        symmetry=3,
        crossover=7.2e-8,
        images=np.stack([image, image.T / 2]),
        classes=np.r_[-1, np.arange(COUNT - 1) % 4 // 3],
        pmfs=np.stack([result.pmf, np.roll(result.pmf, len(result.pmf) // 3)]),
        exhibits=(
            Exhibit("Pairs", "Measured and modelled.", np.stack([image, image / 2] * 4), ("data", "model") * 4),
            Exhibit("Twist", "Lower is better.", np.array([[500, 600, 700], [3, 1, 2]]), ("length", "cost")),
        ),
        details={"gains": np.ones(8), "rise": np.array(4.75)},
    )


@pytest.fixture(scope="session")
def markup():
    return MARKUP


@pytest.fixture(scope="session")
def marked_up(stack):
    """With markup in every piece of text."""
    return replace(
        stack,
        solver=MARKUP,
        findings=(Finding("failed", MARKUP, MARKUP),),
        notes=(MARKUP,),
        left_out={0: MARKUP},
        history=((0.0, MARKUP, 1.0),),
        exhibits=(
            Exhibit(MARKUP, MARKUP, stack.image[None], (MARKUP,)),
            Exhibit(MARKUP, MARKUP, np.eye(2), (MARKUP, MARKUP)),
        ),
        details={MARKUP: np.ones(2)},
    )

import os
import shutil
from pathlib import Path

import pytest
import torch

from tomokit import AngleModel, Problem, Registry, Representation

SHARED = Path(__file__).resolve().parents[2] / "shared"

SEED = int(os.environ.get("TOMOKIT_TEST_SEED", "0"))


def pytest_report_header():
    return f"TOMOKIT_TEST_SEED={SEED}, torch threads: {torch.get_num_threads()}"


@pytest.fixture(scope="session")
def seed():
    """What a test of a random run seeds its data and solver with. It must pass for any seed.

    To look for luck, run for example `TOMOKIT_TEST_SEED=3 OMP_NUM_THREADS=2 pytest`. Adding
    `ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE` gives the rounding of another processor.
    """
    return SEED


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TOMOKIT_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and the judge, which is not part of the project."""
    if not SHARED.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("../shared is missing")
    return SHARED


@pytest.fixture(scope="session")
def registry():
    return Registry.installed()


@pytest.fixture(scope="session")
def make_problem(registry):
    """Wrap projections, (L, n) or (L, C, n), as they are: their image should peak near 1."""

    def make(projections, sigma=0.0, representation="disk", angle_model="learned", seed=0, **fields):
        layers = torch.as_tensor(projections, dtype=torch.float32)
        layers = layers[:, None] if layers.ndim == 2 else layers
        basis = registry.get(Representation, representation)
        return Problem(
            layers=layers,
            sigma=sigma,
            projector=registry.projector_for(basis)(basis(layers.shape[-1])),
            angle_model=registry.get(AngleModel, angle_model)(),
            registry=registry,
            generator=torch.Generator().manual_seed(SEED + seed),
            **fields,
        )

    return make


@pytest.fixture
def both_forms(monkeypatch):
    """Runs a function with the compiled kernels, of which it must call one, and then with their torch forms."""
    from tomokit.numerics import CompiledKernels

    if not (shutil.which("cc") or os.environ.get("CI")):
        pytest.skip("There is no C compiler.")
    calls, call = [], CompiledKernels.call
    monkeypatch.setattr(CompiledKernels, "call", lambda *arguments: calls.append(call(*arguments)))

    def run(work):
        monkeypatch.delenv("TOMOKIT_KERNELS", raising=False)
        compiled = work()
        assert calls
        calls.clear()
        monkeypatch.setenv("TOMOKIT_KERNELS", "torch")
        plain = work()
        assert not calls
        return compiled, plain

    return run

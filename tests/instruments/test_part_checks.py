"""The built-in beams and noise models keep their contracts, and the checks catch parts that do not."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from tomokit import Estimate, Instrument, Solver
from tomokit.testing import check_beam, check_noise_model, check_solver
from tomokit_instruments import Coloured, Fan, Parallel, Poisson, White
from tomokit_linear import FilteredBackProjection

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])


def white(true, generator):
    return generator.normal(true, 0.1)


def blurred(true, generator):
    return white(true, generator) + gaussian_filter1d(generator.normal(size=true.shape), 1.5)


def counted(true, generator):
    return -np.log(generator.poisson(100 * np.exp(-true)).clip(0.01) / 100)


def uneven(true, generator):
    return generator.normal(true, 0.1 + 0.1 * (np.arange(true.shape[1]) < true.shape[1] / 2))


def broken(part, **methods):
    return type("Broken", (part,), methods | {"__doc__": "A part with one fault."})


@each_device
@pytest.mark.parametrize(("beam", "options"), [(Parallel, {}), (Fan, {}), (Fan, {"fan_degrees": 30})])
def test_built_in_beams(beam, options, device):
    check_beam(beam, options=options, device=device)


@each_device
@pytest.mark.parametrize(
    ("model", "measure", "options"),
    [(White, white, {}), (Coloured, blurred, {}), (Poisson, counted, {}), (Poisson, counted, {"photons": 100})],
)
def test_built_in_noise_models(model, measure, options, device):
    check_noise_model(model, options=options, device=device)
    check_noise_model(model, measure, options=options, device=device)


@pytest.mark.parametrize(
    ("rays", "words"),
    [
        (lambda u, p: (torch.zeros(len(u)), u), "on the device"),
        (lambda u, p: (u * torch.ones(len(u)), u), "left on the host"),
        (lambda u, p: (u[:1] * 0, u), "shape"),
        (lambda u, p: ((u / 200).rad2deg(), u), "radians"),
        (lambda u, p: (0 * u, -u), "must rise"),
        (lambda u, p: (0.1 * u / u.abs().max(), u), "own position alone"),
        (lambda u, p: (0 * u, 2 * u), "one unit wide"),
        (lambda u, p: (0 * u, u + 1), "centred on the axis"),
        (lambda u, p: (0 * u, u.mul_(2)), "must not change"),
        (lambda u, p: (0 * u, u), "must change the rays"),
        (lambda u, p: (u * p, u), "small change"),
    ],
)
def test_a_broken_beam_fails(rays, words):
    with pytest.raises(AssertionError, match=words):
        check_beam(broken(Fan, rays=staticmethod(rays)))


@pytest.mark.parametrize(
    ("method", "function", "words"),
    [
        ("fit", lambda y, t, u: 1.0, "must return a tensor"),
        ("stabilise", lambda y, u, p: y.sqrt(), "must be finite"),
        ("stabilise", lambda y, u, p: -y, "must rise"),
        ("stabilise", lambda y, u, p: y.mul_(2), "must not change"),
        ("stabilise", lambda y, u, p: y / y.std(), "each value by itself"),
        ("stabilise", lambda y, u, p: y * torch.ones(len(u)), "left on the host"),
        ("expected", lambda t, u, p: t.detach(), "differentiable"),
        ("expected", lambda t, u, p: t + t.detach(), "give the slope"),
        ("expected", lambda t, u, p: t.clamp_max(2), "slope above zero"),
        ("spectrum", lambda f, p: f, "above zero"),
        ("spectrum", lambda f, p: torch.ones(len(f)), "on the device"),
        ("describe", lambda p: None, "a few words"),
    ],
)
def test_a_broken_noise_model_fails(method, function, words):
    with pytest.raises(AssertionError, match=words):
        check_noise_model(broken(White, **{method: staticmethod(function)}))


@pytest.mark.parametrize(
    ("model", "measure", "words"),
    [
        (White, blurred, "`spectrum` must be that"),
        (White, uneven, "all columns"),
        (White, lambda true, generator: generator.normal(true, 0.1 + 0.1 * true), "all values"),
        (White, counted, "the mean of"),
    ],
)
def test_a_model_of_other_noise_fails(model, measure, words):
    with pytest.raises(AssertionError, match=words):
        check_noise_model(model, measure)


class Deaf(FilteredBackProjection):
    """Ignores the beam."""

    def run(self, problem, start, monitor):
        return super().run(replace(problem, instrument=Instrument()), start, monitor)


class Backwards(FilteredBackProjection):
    """Puts the source on the detector's side."""

    def run(self, problem, start, monitor):
        if beam := problem.instrument.beam:
            opposite = Instrument(beam=Fan(beam.detector), beam_parameters=torch.tensor([-0.47]))
            problem = replace(problem, instrument=opposite)
        return super().run(problem, start, monitor)


class Guessing(Solver):
    """Finds angles with no regard to the beam."""

    name = "guessing"
    honours_instrument = True

    def run(self, problem, start, monitor):
        return Estimate(angles=problem.projections.argmax(1).float())


@pytest.mark.parametrize("solver", [Deaf, Backwards, Guessing])
def test_a_false_claim_to_honour_the_instrument_fails(solver, registry):
    with pytest.raises(AssertionError, match="must use the rays"):
        check_solver(solver, registry=registry)
    check_solver(broken(solver, honours_instrument=False), registry=registry)

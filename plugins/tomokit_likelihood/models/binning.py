"""The problem on a grid just fine enough for one band, where a prior on pixels is cheap and suits any width."""

import math
from dataclasses import replace

import torch

from tomokit import Instrument, Representation
from tomokit.numerics import resample
from tomokit_likelihood.models.candidates import Candidates
from tomokit_likelihood.models.observations import Observations

PIXELS_PER_CYCLE = 2.4


def binned(data: Observations, cycles: float) -> Observations:
    """The rows in use, in their order and centred, binned so that the image keeps its values."""
    problem = data.problem
    width = min(data.width, 8 * math.ceil(PIXELS_PER_CYCLE * cycles * data.width / data.diameter / 8))
    projector = problem.projector_for(problem.registry.get(Representation, "disk"), width)
    if projector is None:
        return data.alone()
    ratio, sampling = width / data.width, problem.instrument.sampling
    left, right = (math.ceil(ratio * columns) for columns in sampling.unseen)
    sampling = replace(sampling, step=sampling.step / ratio, scale=ratio * sampling.scale, unseen=(left, right))
    small = replace(
        problem,
        layers=ratio * resample(data.layers(), width),
        sigma=ratio**1.5 * problem.sigma * math.sqrt(_power_kept(problem.instrument, data.width, width)),
        projector=projector,
        instrument=replace(problem.instrument, sampling=sampling),
    )
    return data.alone(small, ratio)


def _power_kept(instrument: Instrument, old: int, new: int) -> float:
    return float(instrument.spectrum(old, torch.device("cpu"))[:new].mean())


def transferred(candidates: Candidates, source: Observations, target: Observations) -> Candidates:
    """The same images, in the `target`'s representation."""
    old, new = source.problem.representation, target.problem.representation
    images = old.synthesize(old.from_spectral(candidates.spectra))
    images = resample(resample(images, new.size).mT, new.size).mT
    return replace(candidates, spectra=new.to_spectral(new.analyze(images.contiguous())))

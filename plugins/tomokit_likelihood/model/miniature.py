"""The problem on a grid just fine enough for one band, where a prior on pixels is cheap and suits any width."""

import math
from dataclasses import replace

import torch

from tomokit import Representation
from tomokit.numerics import resample
from tomokit_likelihood.model.models import Models
from tomokit_likelihood.model.observations import Observations

PIXELS_PER_CYCLE = 2.4


def miniature(data: Observations, cycles: float) -> Observations:
    """The rows in use, in their order and centred, binned so that the image keeps its values."""
    problem = data.problem
    width = min(data.width, 8 * math.ceil(PIXELS_PER_CYCLE * cycles * data.width / data.diameter / 8))
    disk, ratio = problem.registry.get(Representation, "disk"), width / data.width
    small = replace(
        problem,
        layers=ratio * resample(data.layers(), width),
        sigma=ratio**1.5 * problem.sigma,
        projector=problem.registry.projector_for(disk)(disk(width, problem.device)),
    )
    return Observations(small, torch.arange(len(data), device=problem.device))


def transferred(models: Models, source: Observations, target: Observations) -> Models:
    """The same images, in the `target`'s representation."""
    old, new = source.problem.representation, target.problem.representation
    images = old.synthesize(old.from_spectral(models.spectra))
    images = resample(resample(images, new.size).mT, new.size).mT
    return replace(models, spectra=new.to_spectral(new.analyze(images.contiguous())))

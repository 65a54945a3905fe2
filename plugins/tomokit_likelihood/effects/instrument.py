"""The numbers of an instrument that change all templates smoothly: its axis, its beam and its hardening."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from tomokit import Beam, Instrument, Problem

FEW_ROWS = 4  # A point source makes a fan for so many rows, and a cone for more.

# Less does no visible harm, and other small faults mimic it.
LEAST_SHIFT, LEAST_BEND, LEAST_TILT = 0.05, 0.06, math.radians(0.6)


class Calibration(ABC):
    """Some parameters that all frames share. They are zero in the ideal instrument, and 0.01 is a small change."""

    name: ClassVar[str]

    def is_optional(self, instrument: Instrument) -> bool:
        """Whether the data are to say if it is there at all."""
        return self.name in instrument.unknown

    def is_required(self, instrument: Instrument) -> bool:
        return False

    @abstractmethod
    def values(self, problem: Problem) -> Tensor: ...

    @abstractmethod
    def at(self, problem: Problem, values: Tensor) -> Instrument:
        """The problem's instrument with other `values`, which are on the host."""

    @abstractmethod
    def matters(self, problem: Problem, values: Tensor) -> bool: ...


class Axis(Calibration):
    """In tens of columns."""

    name = "axis"

    def values(self, problem: Problem) -> Tensor:
        return torch.tensor([problem.instrument.axis / (10 * problem.instrument.sampling.step)])

    def at(self, problem: Problem, values: Tensor) -> Instrument:
        return replace(problem.instrument, axis=10 * problem.instrument.sampling.step * float(values))

    def matters(self, problem: Problem, values: Tensor) -> bool:
        return 10 * abs(float(values)) > LEAST_SHIFT


class Rays(Calibration):
    """The parameters of the beam that was named, or else of a point source."""

    name = "beam"

    def is_required(self, instrument: Instrument) -> bool:
        return "beam_parameters" in instrument.unknown

    def values(self, problem: Problem) -> Tensor:
        return torch.zeros(1) if problem.instrument.beam is None else problem.instrument.beam_parameters

    def at(self, problem: Problem, values: Tensor) -> Instrument:
        instrument = problem.instrument
        if self.is_optional(instrument) and not values.any():
            return replace(instrument, beam=None, beam_parameters=torch.zeros(0))
        if instrument.beam is None:
            name = "cone" if instrument.sampling.mixed or instrument.sampling.rows > FEW_ROWS else "fan"
            beam = problem.registry.get(Beam, name)(replace(instrument.detector, source_distance=None))
            instrument = replace(instrument, beam=beam)
        return replace(instrument, beam_parameters=values)

    def matters(self, problem: Problem, values: Tensor) -> bool:
        tilts, _ = self.at(problem, values).rays(problem.layers.shape[-1], values.device)
        return bool(tilts.abs().max() > LEAST_TILT)


class Hardening(Calibration):
    """As the bend of a typical line integral."""

    name = "hardening"

    def values(self, problem: Problem) -> Tensor:
        return torch.tensor([problem.instrument.hardening / self._unit(problem)])

    def at(self, problem: Problem, values: Tensor) -> Instrument:
        return replace(problem.instrument, hardening=max(0.0, float(values)) * self._unit(problem))

    def matters(self, problem: Problem, values: Tensor) -> bool:
        return float(values) > LEAST_BEND

    def _unit(self, problem: Problem) -> float:
        return problem.instrument.sampling.scale / (problem.layers.shape[-1] / 4)


CALIBRATIONS = {each.name: each for each in (Axis(), Rays(), Hardening())}

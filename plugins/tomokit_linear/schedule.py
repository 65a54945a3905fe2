"""The stages of one slice's fit: free, then constrained, then free again if the data contradict the constraints."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Literal, Self

import torch
from pydantic import Field
from torch import Tensor

from tomokit import Options, State
from tomokit_linear.admm import Admm, Iterate

FREE_SHARE = 0.25
"""The share of the iterations that run without constraints, to learn how well the data can be fitted."""

CONFLICT = 1.5
"""Constraints that multiply the misfit by more than this are contradicted by the data. True ones barely raise it."""

NEAR = 1.1
"""A misfit within this multiple of the stated noise is as good as the noise."""


class TvOptions(Options):
    strength: float = Field(1.1, gt=0)
    """Scales the weight of the total variation, which follows the noise. More gives a flatter image.
    A prior that is given takes its place, and has `weight` instead."""

    iterations: int = Field(60, ge=4)
    """The most steps for each slice. Each projects once. A missing wedge fills in for hundreds."""

    tolerance: float = Field(0.02, ge=0)
    """Stop once a step changes the image by less than this share of the noise in the mean of all views."""

    constraints: Literal["auto", "always", "never"] = "auto"
    """When to impose the representation's constraints: `auto` drops them where the data contradict them."""

    fit: Literal["auto", "frames", "fdk"] = "auto"
    """In a cone or about a nodding axis: fit the frames, or only their FDK volume, as `auto` does for a large cone."""


class Stage(IntEnum):
    FREE = 0
    CONSTRAINED = 1
    RELEASED = 2


@dataclass(frozen=True)
class Fit:
    """How far one slice has come. `steps` counts within the stage."""

    iterate: Iterate
    stage: Stage = Stage.FREE
    steps: int = 0
    free_misfit: float = 0.0
    done: bool = False

    def advanced(self, admm: Admm, options: TvOptions) -> tuple[Self, Tensor]:
        """The fit after one more step, and the misfit that the step began with."""
        free_steps = round(FREE_SHARE * options.iterations)
        most = free_steps if self.stage == Stage.FREE else options.iterations - free_steps
        iterate, misfit, change = admm.step(self.iterate, self.stage == Stage.CONSTRAINED)
        fit = replace(self, iterate=iterate, steps=self.steps + 1)
        settled = change <= options.tolerance and fit.steps > 1
        # No fit can usefully come nearer to the data than their noise, which is all that the free stage has to learn.
        explained = options.tolerance and self.stage == Stage.FREE and admm.misfit(iterate.residual) < NEAR * admm.sigma
        return fit._next_stage(admm, options) if fit.steps >= most or settled or explained else fit, misfit

    def fraction(self, options: TvOptions) -> float:
        """The share of the work that is done. It never falls, as it counts on no release."""
        if self.done or self.was_released(options):
            return 1.0
        return min(1.0, FREE_SHARE * (self.stage != Stage.FREE) + self.steps / options.iterations)

    def was_released(self, options: TvOptions) -> bool:
        """Whether the data have contradicted the constraints."""
        return self.stage == Stage.RELEASED and options.constraints == "auto"

    def _next_stage(self, admm: Admm, options: TvOptions) -> Self:
        if self.stage == Stage.FREE:
            stage = Stage.RELEASED if options.constraints == "never" else Stage.CONSTRAINED
            return replace(self, stage=stage, steps=0, free_misfit=float(admm.misfit(self.iterate.residual)))
        if self.stage == Stage.CONSTRAINED and options.constraints == "auto":
            misfit = admm.misfit(admm.data.sinogram - admm.project(self.iterate.feasible))
            # A free fit can go far below the noise. And a sharp edge, once binned, rings below zero, which leaves a
            # misfit of less than one pixel's value.
            if misfit > max(CONFLICT * self.free_misfit, NEAR * admm.sigma, float(admm.contrast)):
                return replace(self, iterate=admm.begin(self.iterate.coefficients), stage=Stage.RELEASED, steps=0)
        return replace(self, done=True)

    def state(self) -> State:
        counters = [self.stage, self.steps, self.free_misfit, self.done]
        return vars(self.iterate) | {"counters": torch.tensor(counters, dtype=torch.float64)}

    @classmethod
    def restored(cls, state: State, device: torch.device) -> Self:
        tensors = [state[field.name].to(device) for field in fields(Iterate)]
        stage, steps, free_misfit, done = state["counters"].tolist()
        return cls(Iterate(*tensors), Stage(int(stage)), int(steps), free_misfit, bool(done))

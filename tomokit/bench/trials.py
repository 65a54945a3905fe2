"""A trial: a blind run, and its oracle run: the same object and noise with no fault, started from the truth."""

import math
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tomokit.bench.faults import FAULTS, Exposure
from tomokit.bench.study import Outcome, Row
from tomokit.errors import InputError
from tomokit.interfaces import Scan, Solver
from tomokit.metrics import angle_errors, evaluate
from tomokit.metrics.images import psnr, ring_means
from tomokit.metrics.scores import on_the_truth
from tomokit.numerics.rings import Rings, period
from tomokit.pipeline import reconstruct
from tomokit.registry import Registry
from tomokit.result import Result
from tomokit.simulation import Simulation, simulate
from tomokit.storage.earlier import Earlier
from tomokit.truth import Truth

NOISE_KEYS = ("photons", "logarithm", "noise_blur")
"""These say what the noise is, so an oracle run has them too."""


def blind(simulation: Simulation) -> Scan:
    """The projections and any flats, with neither their angles nor their noise level."""
    return Scan(frames=simulation.scan.frames, flats=simulation.scan.flats, axes="theta:y:x")


@dataclass(frozen=True)
class Trial:
    """`recipe` holds the arguments of `simulate`, or for a named object any keys of a recipe."""

    subject: str | NDArray[Any]
    recipe: dict[str, Any]
    device: str
    solver: str = "march"
    options: dict[str, Any] = field(default_factory=dict)
    oracle_options: dict[str, Any] = field(default_factory=dict)

    fault: dict[str, Any] = field(default_factory=dict)
    """More keys of a recipe, or a `kind` from FAULTS with its `strength`, or the share of a `second` object."""

    def scans(self) -> tuple[Simulation, Simulation]:
        """With the fault, and without."""
        if "kind" in self.fault:
            return _with_unmodelled(self._simulated(), **self.fault)
        if "second" in self.fault:
            other = {"seed": self.recipe["seed"] + 1, "count": round(self.fault["second"] * self.recipe["count"])}
            return _with_second(self._simulated(), simulate("random", **self.recipe | other)), self._simulated()
        sound = self._simulated(**{key: value for key, value in self.fault.items() if key in NOISE_KEYS})
        return self._simulated(**self.fault) if self.fault else sound, sound

    def run(self, simulation: Simulation) -> Result:
        known = Registry.installed().get(Solver, self.solver).needs_angles
        angles = simulation.truth.angles if known else None
        return reconstruct(blind(simulation), self.solver, angles=angles, options=self.options, device=self.device)

    def oracle_psnr(self, simulation: Simulation) -> float:
        """A solver that takes no start is compared with `tv` from the true angles."""
        truth, solver = simulation.truth, Registry.installed().get(Solver, self.solver)
        arguments: dict[str, Any] = {"options": self.oracle_options, "device": self.device, "assess": False}
        if solver.takes_start and not solver.needs_angles:
            start: Any = Earlier(truth.image, None if truth.volume is None else truth.angles)
            oracle = reconstruct(blind(simulation), self.solver, init=start, **arguments)
        else:
            name = self.solver if solver.needs_angles else "tv"
            oracle = reconstruct(blind(simulation), name, angles=truth.angles, **arguments)
        return psnr(on_the_truth(oracle, truth), truth.image.astype(float))

    def with_oracle(self) -> Outcome:
        began = time.perf_counter()
        faulty, sound = self.scans()
        try:
            result = self.run(faulty)
        except InputError as refusal:
            return Outcome({"verdict": "refused", "findings": str(refusal), "gap": math.inf})
        row, image = scored(result, faulty.truth)
        row["twin_psnr"] = self.oracle_psnr(sound)
        row |= {"gap": row["twin_psnr"] - row["psnr"], "seconds": time.perf_counter() - began}
        return Outcome(row, {"image": image.astype(np.float32), "frc": result.frc})

    def on_noise(self) -> Outcome:
        """White noise in place of the projections: about zero for an even seed, about a level for an odd one."""
        began, seed = time.perf_counter(), self.recipe["seed"]
        noise = np.random.default_rng(seed).normal(3 * (seed % 2), 1, (self.recipe["count"], 1, self.recipe["size"]))
        try:
            row = evidence(reconstruct(Scan(frames=noise.astype(np.float32)), self.solver, device=self.device))
        except InputError as refusal:
            row = {"verdict": "refused", "findings": str(refusal)}
        return Outcome(row | {"seconds": time.perf_counter() - began})

    def _simulated(self, **more: Any) -> Simulation:
        if isinstance(self.subject, str):
            return simulate({"object": self.subject, **self.recipe, **more})
        return simulate(self.subject, **self.recipe)


def scored(result: Result, truth: Truth) -> tuple[Row, NDArray[np.float64]]:
    """How good the result is and what it said of itself, and its image in the truth's frame."""
    image, order, target = on_the_truth(result, truth), result.symmetry, truth.image.astype(float)
    errors = angle_errors(order * result.angles, order * truth.angles) / order
    stated = np.degrees(result.angle_uncertainty[np.isfinite(truth.angles)])
    row = asdict(evaluate(result, truth)) | evidence(result)
    row["covered"] = float(np.mean((errors < 2 * stated)[np.isfinite(stated)])) if np.isfinite(stated).any() else None
    return row | {
        "true_resolution": true_resolution(image, target),
        "round_psnr": psnr(ring_means(target), target),
    }, image


def true_resolution(image: NDArray[np.float64], truth: NDArray[np.float64]) -> float:
    """The period in pixels at which the Fourier ring correlation with the truth first falls below a half."""
    rings, pair = Rings(len(truth), torch.device("cpu")), torch.from_numpy(np.stack([image, truth]))
    return period(rings.frequencies, rings.correlation(*pair), 0.5)


def evidence(result: Result) -> Row:
    """What the run said of itself."""
    spread = result.angle_uncertainty[np.isfinite(result.angle_uncertainty)]
    return {
        "verdict": result.verdict,
        "resolution": result.resolution,
        "angle_uncertainty": float(np.degrees(np.median(spread))) if len(spread) else None,
        "findings": " | ".join(f"{finding.verdict}: {finding.reason}" for finding in result.findings),
    }


def _with_unmodelled(sound: Simulation, kind: str, strength: float, swept: bool) -> tuple[Simulation, Simulation]:
    """If `swept`, the angles rise with time, as in a real scan. The solver is not told so."""
    order = sound.truth.angles.argsort() if swept else np.arange(len(sound.truth.angles))
    frames, truth = sound.scan.frames[:][order], replace(sound.truth, angles=sound.truth.angles[order])
    exposure = Exposure(truth.image, truth.angles, strength, np.random.default_rng(order[:2]))
    faulty = frames + (FAULTS[kind](exposure) - exposure.clean)[:, None].astype(np.float32)
    return Simulation(Scan(frames=faulty), truth), Simulation(Scan(frames=frames), truth)


def _with_second(first: Simulation, second: Simulation) -> Simulation:
    """Shuffled together. The second object's projections get the first one's mass and noise, and no true angle."""
    from tomokit.simulation.forward import project

    rng, truth = np.random.default_rng(len(second.truth.angles)), second.truth
    others = project(truth.image * (first.truth.image.sum() / truth.image.sum()), truth.angles)
    others += (first.scan.sigma or 0) * rng.standard_normal(others.shape, np.float32)
    frames = np.concatenate([first.scan.frames[:], others[:, None]])
    angles, order = np.append(first.truth.angles, np.nan * truth.angles), rng.permutation(len(frames))
    return Simulation(Scan(frames=frames[order]), replace(first.truth, angles=angles[order]))

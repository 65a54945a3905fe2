"""A trial: a blind run, and its twin, which has the same data but starts from the true image."""

import time
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomokit.bench.study import Outcome, Row
from tomokit.errors import InputError
from tomokit.interfaces import Scan
from tomokit.metrics import align_image, aligned_psnr, evaluate
from tomokit.metrics.images import psnr, ring_means
from tomokit.pipeline import reconstruct
from tomokit.result import Result
from tomokit.simulation import Simulation, simulate


def blind(simulation: Simulation) -> Scan:
    """The projections alone, with neither their angles nor their noise level."""
    return Scan(frames=simulation.scan.frames)


@dataclass(frozen=True)
class Trial:
    """`recipe` holds the arguments of `simulate`."""

    subject: str | NDArray[Any]
    recipe: dict[str, Any]
    device: str
    solver: str = "march"
    options: dict[str, Any] = field(default_factory=dict)
    twin_options: dict[str, Any] = field(default_factory=dict)

    def with_twin(self) -> Outcome:
        began = time.perf_counter()
        simulation = simulate(self.subject, **self.recipe)
        scan, truth = blind(simulation), simulation.truth
        result = reconstruct(scan, self.solver, options=self.options, device=self.device)
        twin = reconstruct(
            scan, self.solver, options=self.twin_options, device=self.device, init=truth.image, assess=False
        )
        scores, twin_psnr = asdict(evaluate(result, truth)), aligned_psnr(twin.image, truth.image)
        row = scores | {"twin_psnr": twin_psnr, "gap": twin_psnr - scores["psnr"]} | _evidence(result)
        row["round_psnr"] = psnr(ring_means(truth.image), truth.image.astype(float))
        arrays = {"image": align_image(result.image, truth.image).astype(np.float32), "frc": result.frc}
        return Outcome(row | {"seconds": time.perf_counter() - began}, arrays)

    def on_noise(self) -> Outcome:
        """White noise in place of the projections: about zero for an even seed, about a level for an odd one."""
        began, seed = time.perf_counter(), self.recipe["seed"]
        noise = np.random.default_rng(seed).normal(3 * (seed % 2), 1, (self.recipe["count"], 1, self.recipe["size"]))
        try:
            row = _evidence(reconstruct(Scan(frames=noise.astype(np.float32)), self.solver, device=self.device))
        except InputError as refusal:
            row = {"verdict": "refused", "findings": str(refusal)}
        return Outcome(row | {"seconds": time.perf_counter() - began})


def _evidence(result: Result) -> Row:
    """What the run said of itself."""
    spread = result.angle_uncertainty[np.isfinite(result.angle_uncertainty)]
    return {
        "verdict": result.verdict,
        "resolution": result.resolution,
        "angle_uncertainty": float(np.degrees(np.median(spread))) if len(spread) else None,
        "findings": " | ".join(f"{finding.verdict}: {finding.reason}" for finding in result.findings),
    }

"""A solution as a Result, in the input's units and its order of frames."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit import Exhibit, Geometry, Result, Scan
from tomokit.numerics import histogram
from tomokit_free import maps, relion
from tomokit_free.options import ANGSTROM
from tomokit_free.refinement import THRESHOLD
from tomokit_free.verdict import Evidence, findings

BINS = 120
TILE, SHOWN = 96, 8
BLUR = math.radians(4)  # Of each direction in the plot.

# Parallel rays and a linear response, as a result records them for a later run's --init.
IDEAL = dict.fromkeys(("beam", "noise", "sigma")) | {
    "clockwise": False,
    "raw": False,
    "axis": 0.0,
    "hardening": 0.0,
    "noise_gain": 1.0,
}


def assemble(scan: Scan, evidence: Evidence) -> Result:
    halves, whole, kept = evidence.halves, evidence.whole, evidence.kept
    spectra, count = halves.survey.spectra, scan.frames.shape[0]
    size = spectra.box if spectra.box <= 2 * spectra.limit + 3 else 2 * spectra.limit + 2
    zoom = spectra.box / size
    pixel = zoom * (scan.pixel_size or 1)

    def delivered(volume: Tensor) -> NDArray[np.float32]:
        return _array(maps.resized(volume, size) * (spectra.scale / size))

    def for_each_frame(values: Tensor, which: Tensor = kept) -> NDArray[Any]:
        every = np.full((count, *values.shape[1:]), np.nan)
        every[_array(whole.members[which])] = _array(values[which])
        return every

    volume = delivered(halves.denoised(whole.volume, 2))
    geometry = _geometry(evidence, scan, size)
    along = torch.complex(geometry.across, geometry.down) * torch.exp(1j * geometry.slants)
    found = findings(evidence, _length(spectra.box / halves.cycles, scan))
    correlation, every = halves.correlation, torch.ones_like(kept)
    left_out = dict.fromkeys(range(count), "Blank, or not finite.")
    left_out |= dict.fromkeys(whole.members.tolist(), "Junk, which fits no view of the map.")
    for number in whole.members[kept].tolist():
        del left_out[number]
    details = {
        "half_maps": np.stack([delivered(half.volume) for half in (halves.first, halves.second)]),
        "weights": np.nan_to_num(for_each_frame(whole.weights, every)),
    }
    if scan.tables:
        poses = for_each_frame(whole.poses.rotations, every), for_each_frame(whole.poses.shifts, every) * spectra.box
        details |= relion.tables(scan, *poses, details["weights"], _array(spectra.usable[1::2]))
    counts = _array(histogram(geometry.angles[kept], BINS)).astype(float)
    return Result(
        image=volume[size // 2],
        volume=volume,
        angles=for_each_frame(geometry.angles),
        nods=for_each_frame(geometry.nods),
        slants=for_each_frame(geometry.slants),
        shifts=for_each_frame(along.real),
        heights=for_each_frame(along.imag),
        pmf=counts / counts.sum(),
        verdict=found[0].verdict,
        findings=tuple(found),
        solver="free",
        sigma=spectra.scale * spectra.box * math.sqrt(whole.noise[spectra.band(math.inf).shells].mean()),
        pixel_size=pixel,
        slice_spacing=pixel,
        pixel_unit="m" if scan.pixel_size else "detector pixel",
        instrument=IDEAL | {"field": spectra.box, "width": scan.frames.shape[2]},
        angle_uncertainty=for_each_frame(whole.poses.deviations).astype(np.float32),
        residuals=for_each_frame((whole.poses.costs / whole.poses.costs.median()).sqrt()).astype(np.float32),
        frc_frequencies=(np.arange(1, len(correlation)) / size).astype(np.float32),
        frc=_array(correlation[1:]),
        frc_threshold=THRESHOLD,
        resolution=math.nan if found[0].verdict == "failed" else size / halves.cycles,
        exhibits=(_directions(whole.poses.rotations[kept, 1]), _comparisons(evidence, kept)),
        details=details,
        left_out=left_out,
        notes=(*scan.notes, *_notes(evidence, scan, zoom)),
    )


def _geometry(evidence: Evidence, scan: Scan, size: int) -> Geometry:
    """A geometry counts from the middle of the volume and of the frame, and the solver from their samples n // 2."""
    poses, box = evidence.whole.poses, evidence.halves.survey.spectra.box
    middle = poses.rotations @ poses.shifts.new_tensor([1, -1, -1]) * (((size - 1) / 2 - size // 2) / size)
    origin = poses.shifts.new_tensor([side // 2 - (side - 1) / 2 for side in scan.frames.shape[:0:-1]])
    shifts = box * (poses.shifts + middle[:, ::2] * middle.new_tensor([1, -1])) + origin
    return Geometry(poses.rotations, shifts, torch.ones_like(poses.costs))


def _length(pixels: float, scan: Scan) -> str:
    if not scan.pixel_size:
        return f"{pixels:.3g} pixels"
    metres = pixels * scan.pixel_size
    unit, length = next(
        each for each in (("Å", ANGSTROM), ("µm", 1e-6), ("mm", 1e-3), ("m", 1)) if metres < 1e3 * each[1]
    )
    return f"{metres / length:.3g} {unit}"


def _notes(evidence: Evidence, scan: Scan, zoom: float) -> Iterator[str]:
    survey, motion = evidence.halves.survey, evidence.motion
    if survey.spectra.pictures.is_counted:
        yield "Values: the object is darker than its background, so the frames count as transmitted intensities."
    elif survey.spectra.pictures.is_dark:
        yield "Values: the object is darker than its background, so the contrast is inverted."
    yield f"Support: a ball that spans {2 * survey.radius:.2f} of the box (diameter=SHARE)."
    if zoom > 1:
        yield f"Voxels: each spans {zoom:.3g} pixels (most_voxels=N)."
    if motion.is_smooth:
        yield "Order: the frames follow a smooth path, so each pose gains from its neighbours (--unordered)."
    if motion.lean is not None:
        yield f"Axis: there is one, and it leans by {math.degrees(motion.lean):.1f}° towards or away from the source."
    if evidence.start.is_given:
        yield "Hand: that of the map that was given. The frames cannot tell it from its mirror image."
    else:
        yield "Hand: unknown. The volume's mirror image explains the frames equally well."


def _directions(beams: Tensor) -> Exhibit:
    """In Lambert's projection, which keeps areas."""
    x, y = torch.meshgrid(*[torch.linspace(-1, 1, TILE, device=beams.device)] * 2, indexing="xy")
    squares = (x * x + y * y).flatten()
    stretch = (2 - squares).clamp_min(0).sqrt()
    points = torch.stack([x.flatten() * stretch, -y.flatten() * stretch, 1 - squares], 1)
    density = sum((((points @ some.T).abs() - 1) / BLUR**2).clamp(-40, 0).exp().sum(1) for some in beams.split(1000))
    return Exhibit(
        "Directions seen",
        "How often the object was seen from each direction, with opposite ones taken together. The volume's axis is in "
        "the middle, and its equator is the rim. An even grey is best.",
        _array((density * (squares <= 1) / (len(beams) * BLUR**2)).view(1, TILE, TILE)),
        ("relative to uniform",),
    )


def _comparisons(evidence: Evidence, kept: Tensor) -> Exhibit:
    halves, whole = evidence.halves, evidence.whole
    chosen = torch.nonzero(kept)[:: math.ceil(int(kept.sum()) / SHOWN), 0]
    reference = halves.reference(whole.volume, 2)
    rows = halves.survey.spectra.rows(whole.members[chosen], reference.band)
    pairs = torch.stack([rows.values, reference.templates(rows, whole.poses[chosen])], 1).flatten(0, 1)
    return Exhibit(
        "Frames and reprojections",
        "Some frames, blurred to the map's resolution, each beside the map at its pose. Only noise should differ.",
        _array(reference.band.pictures(pairs, max(TILE, reference.band.size)) * halves.survey.spectra.scale),
        tuple(label for number in whole.members[chosen].tolist() for label in (f"frame {number}", "reprojection")),
    )


def _array(values: Tensor) -> NDArray[Any]:
    return values.cpu().numpy()

"""Solving with a track: the poses that the frames at their full width, their order and any given angles agree on.

The track and the solver err in different ways. The solver has an image, an instrument and a search that needs no
order. The track has the detail that a working copy lacks, and knows how far to trust itself.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tomokit.interfaces import Estimate, Problem
from tomokit.numerics import align_angles, wrap
from tomokit.preparation.prepared import Prepared
from tomokit.settings import Settings
from tomokit.solving.completing import fitted_pmf, solve_once
from tomokit.solving.frame_poses import straightened
from tomokit.solving.hints import is_in_order
from tomokit.solving.instruments import as_solved
from tomokit.solving.journal import Journal, Relay
from tomokit.solving.posing import HELD
from tomokit.solving.restarts import solve
from tomokit.solving.shifts import fit_orbit, total_shifts
from tomokit.tracking.search import best_track
from tomokit.tracking.settling import Track
from tomokit.tracking.starts import Record
from tomokit.workers import Workers

FEWEST, MANY, MOST = 16, 1000, 2500  # Frames. The time grows as their cube, so many are tracked only if they are wide.
MOST_LAYERS, FAINTEST_LAYER, MOST_BANDS = 8, 1e-3, 128
BINNED = 1.2  # Detector pixels in a working one. With fewer, the solver has seen all the detail that there is.
CONVINCING, LEAST_SPAN = math.radians(4), math.radians(150)  # Such a track spares the solver its search.
OVERRULED = math.radians(10)  # Given angles that move so far may have led the fit astray.
REFUTING = 3.0  # Standard deviations.
UNCHECKED = "Angles: as given or recorded, since a section cannot show them better (--angles FILE)."
STALE = 0.5  # Working pixels at the rim. If the angles move by more, the solver's image and instrument are made anew.


@dataclass(frozen=True)
class Solved:
    estimate: Estimate

    deviations: Tensor | None = None
    """(L,) radians, if the angles are a track's."""

    notes: tuple[str, ...] = ()

    guided: bool = False
    """Whether that track followed an order in time, or given angles."""


def solve_tracked(
    prepared: Prepared,
    problem: Problem,
    settings: Settings,
    start: Estimate | None,
    journal: Journal,
    workers: Workers | None,
) -> Solved:
    """The solver's estimate, with a track's angles wherever a track can know more."""
    is_plain = settings.solver.calibrates and settings.earlier is None and (problem.classes or 1) == 1
    ordered, is_given = is_plain and is_in_order(prepared, settings), problem.rough_angles is not None
    if prepared.placement.is_section:
        return Solved(solve(replace(problem, classes=1), settings, start, journal, workers), None, (UNCHECKED,), True)
    most = MOST if prepared.step > BINNED else MANY * ordered
    if not (is_plain and FEWEST <= len(prepared.kept) <= most):
        estimate = solve(_in_order(problem, ordered or problem.ordered), settings, start, journal, workers)
        return Solved(estimate, notes=_sources(settings, ordered, None) * is_plain)

    problem, first, leads, axis = _in_order(problem, False), None, False, None
    if ordered:
        journal.progress(0.0, "tracking")
        record = _record(prepared.raw or prepared, problem, settings, ordered)
        first, axis = _first_track(record), record.mirror_axis
        leads = _is_convincing(first, record)
    if first is not None and leads:
        led, start = _led(prepared, problem, first.angles, first.shifts, axis)
        estimate = solve(led, settings, start, journal, workers)
    else:
        estimate = solve(problem, settings, start, journal, workers)
    assert estimate.angles is not None
    placed, alone = estimate.angles.isfinite(), Solved(estimate, notes=_sources(settings, False, None))
    if estimate.others or placed.sum() < FEWEST or (estimate.symmetry > 1 and first is None):
        return alone

    journal.progress(1.0, "refining the poses")
    own, moved = estimate.angles[placed].double(), any(each is not None for each in (estimate.slants, estimate.scales))
    if first is not None and leads and placed.all() and not moved:
        track = first
    else:
        track = _last_track(prepared, problem, settings, estimate, first, leads)
    if not is_given:
        track = replace(track, angles=_turned(track.angles, own))
    if not leads:
        # The track is then one opinion of two. It has to refute the other, or to be sure where they agree.
        is_refuted = wrap(track.angles - own).abs().median() > REFUTING * track.deviations.median()
        if not (is_refuted or (ordered and track.deviations.median() < CONVINCING / REFUTING)):
            return alone
    track = track.leaning_on(own, not (is_given or any(prepared.unseen)))
    angles = estimate.angles.double().masked_scatter(placed, track.angles)
    if wrap(angles - estimate.angles).abs().nanmedian() * problem.layers.shape[-1] / 2 > STALE:
        shifts = track.shifts.mean().expand(len(angles)).masked_scatter(placed, track.shifts)
        held, start = _led(prepared, problem, angles, shifts, axis, is_held=True)
        estimate = solve_once(held, settings, start, Relay(journal, "image from the poses"))
    assert estimate.angles is not None
    angles = (angles % math.tau).float() + 0 * estimate.angles
    deviations = torch.zeros_like(angles).masked_scatter(placed, track.deviations.float()) + 0 * angles
    estimate = replace(estimate, angles=angles, pmf=fitted_pmf(problem.angle_model, angles))
    estimate = _on_the_track_s_axis(prepared, estimate, settings, track)
    return Solved(estimate, deviations, _sources(settings, ordered, track), ordered or is_given)


def _on_the_track_s_axis(prepared: Prepared, estimate: Estimate, settings: Settings, track: Track) -> Estimate:
    """The solver passes over an offset that is small in its own pixels, although it may blur the detector's."""
    copy, instrument = as_solved(prepared, estimate, settings)
    is_steady = estimate.shifts is None and not np.ptp(0 if copy.offsets is None else copy.offsets)
    if not is_steady or "axis" not in instrument.unknown or any(copy.unseen) or estimate.flattened is not None:
        return estimate
    total = total_shifts(copy, None, instrument.axis)
    gap = (float(track.shifts.mean()) - (0.0 if total is None else float(total[0]))) / copy.step
    assert estimate.angles is not None
    return replace(estimate, shifts=gap + 0 * estimate.angles) if copy.step > BINNED and abs(gap) < STALE else estimate


def _in_order(problem: Problem, ordered: bool) -> Problem:
    return replace(problem, ordered=ordered, raw=problem.raw and replace(problem.raw, ordered=ordered))


def _is_convincing(track: Track, record: Record) -> bool:
    has_span = record.given is not None or track.angles.max() - track.angles.min() > LEAST_SPAN
    return bool(has_span and track.deviations.median() < CONVINCING) and not record.contradicts(track.angles)


def _led(
    prepared: Prepared, problem: Problem, angles: Tensor, shifts: Tensor, axis: float | None, is_held: bool = False
) -> tuple[Problem, Estimate]:
    """The frames as they were measured, as one object, and a start at these poses. Any `axis` is held.

    The angles are free unless they are held or some were given, so that the solver's are a second opinion.
    """
    copy, angles = prepared.raw or prepared, (angles % math.tau).float()
    rough = angles if is_held or problem.rough_angles is not None else None
    led = replace(
        problem.raw or problem, raw=None, rough_angles=rough, angle_spread=HELD if is_held else None, classes=1
    )
    shifts = shifts - (0 if copy.offsets is None else torch.as_tensor(copy.offsets).to(shifts))
    if axis is not None and any(copy.unseen) and "axis" in led.instrument.unknown:
        instrument = replace(led.instrument, axis=float(shifts.mean()), unknown=led.instrument.unknown - {"axis"})
        return replace(led, instrument=instrument), Estimate(angles=angles)
    return led, Estimate(angles=angles, shifts=None if copy.shifts == "none" else (shifts / copy.step).float())


def _turned(angles: Tensor, onto: Tensor) -> Tensor:
    sign, offset = align_angles(angles, onto)
    return sign * angles + offset


def _first_track(record: Record) -> Track:
    """From any given angles, and from the order if there are none or they do not hold."""
    if record.given is None:
        return best_track(record, record.starts_in_order())
    start = record.start(_filled(record.given))
    track = best_track(record, [start])
    if wrap(track.angles - record.given).abs().nanmedian() < OVERRULED and track.deviations.median() < CONVINCING:
        return track
    sense = torch.sign(start.angles[-1] - start.angles[0] + 1e-9)
    others = [replace(each, angles=start.angles[0] + sense * each.angles) for each in record.starts_in_order()]
    return best_track(record, [start, *others])


def _last_track(
    prepared: Prepared, problem: Problem, settings: Settings, estimate: Estimate, first: Track | None, leads: bool
) -> Track:
    """Of the frames that the solver has placed, with all that it found of their poses undone."""
    assert estimate.angles is not None
    placed = estimate.angles.isfinite()
    prepared, instrument = as_solved(prepared, estimate, settings)
    found = None if estimate.shifts is None else estimate.shifts.double().cpu().numpy()
    prepared, shifts = straightened(prepared, estimate, total_shifts(prepared, found, instrument.axis))
    record, angles = _record(prepared, problem, settings, first is not None, placed), estimate.angles[placed].double()
    offsets = np.zeros(len(angles)) if shifts is None else shifts[placed.cpu().numpy()]
    offsets = offsets - fit_orbit(angles.cpu().numpy(), offsets).wave(angles.cpu().numpy())
    if first is None:
        return best_track(record, [record.start(angles, torch.as_tensor(offsets).to(angles))])
    ours = record.start(first.angles[placed], first.shifts[placed])
    theirs = record.start(_turned(angles, first.angles[placed]), torch.as_tensor(offsets).to(angles))
    return best_track(record, [ours, theirs][: 2 - leads])


def _record(
    prepared: Prepared, problem: Problem, settings: Settings, ordered: bool, frames: Tensor | slice = slice(None)
) -> Record:
    lines = torch.from_numpy(_layers(prepared)).to(problem.device)[frames]
    width, options = lines.shape[2], settings.prepare
    return Record(
        lines=lines,
        places=torch.arange(width, device=problem.device, dtype=torch.float64) - (width - 1) / 2,
        ordered=ordered,
        given=None if problem.rough_angles is None else problem.rough_angles[frames].double(),
        spread=problem.angle_spread,
        axis=0.0 if options.axis is None and options.shifts == "none" else options.axis,
        may_shake=prepared.shifts in ("auto", "each"),
    )


def _layers(prepared: Prepared) -> NDArray[np.float32]:
    """(L, C, detector width): the mixtures of the rows that change most. The first is turned to be positive."""
    integrals = prepared.line_integrals
    count, rows, _ = integrals.shape
    bands = np.arange(0, rows, -(-rows // MOST_BANDS))

    def banded(frames: slice) -> NDArray[np.float32]:
        return np.add.reduceat(np.asarray(integrals[frames], np.float32), bands, 1)

    sample = np.concatenate([banded(slice(frame, frame + 1)) for frame in range(0, count, 1 + count // 96)])
    changes = (sample - sample.mean(0)).astype(np.float64)
    changes /= np.abs(changes).max() or 1
    variances, vectors = np.linalg.eigh(np.tensordot(changes, changes, ([0, 2], [0, 2])))
    mixing = vectors.T[::-1][: min(MOST_LAYERS, int(np.sum(variances >= FAINTEST_LAYER * variances[-1])))]
    # The plain sum shows the object's extent, and its centroid is the object's.
    mixing = np.linalg.qr(np.vstack([np.ones(len(bands)), mixing]).T)[0].T[: max(2, len(mixing))]
    mixing = (mixing * np.sign(mixing[0].sum()) / (np.abs(sample).max() or 1)).astype(np.float32)
    return np.concatenate([mixing @ banded(slice(first, first + 16)) for first in range(0, count, 16)])


def _filled(angles: Tensor) -> Tensor:
    """Frames in order with no angle get one from their neighbours."""
    values = angles.cpu().numpy()
    known = np.flatnonzero(np.isfinite(values))
    return torch.as_tensor(np.interp(np.arange(len(values)), known, np.unwrap(values[known]))).to(angles)


def _sources(settings: Settings, ordered: bool, track: Track | None) -> tuple[str, ...]:
    used = ["the frames' content", *["their order in time"] * ordered]
    used += ["the given angles" if settings.run.angles else "the recorded angles"] * (settings.angles is not None)
    note = f"Angles: from {', '.join(used[:-1])}{' and ' * (len(used) > 1)}{used[-1]}"
    if track is not None and track.ticks is not None:
        lost, stalled = int((track.ticks - 1).clamp_min(0).sum()), int((track.ticks == 0).sum())
        found = [f"{lost} lost frames"] * bool(lost) + [f"{stalled} steps of a stall"] * bool(stalled)
        note += f", with {' and '.join(found)}" * bool(found)
    return (f"{note} (--unordered, --angles FILE|none).",)

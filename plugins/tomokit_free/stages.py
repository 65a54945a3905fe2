"""The way of the data: survey → search → refine in halves → merge → constrain the motion → judge."""

from dataclasses import replace

import torch

from tomokit import InputError, Monitor, Result, Task
from tomokit_free import motions, verdict
from tomokit_free.context import Context
from tomokit_free.options import ANGSTROM, FreeOptions
from tomokit_free.refinement import merged, refined_halves, remade, settled
from tomokit_free.result import assemble
from tomokit_free.search import first_map
from tomokit_free.spectra import Spectra
from tomokit_free.survey import Survey


@torch.no_grad()
def reconstruct(task: Task, monitor: Monitor, options: FreeOptions) -> Result:
    _check_wishes(task)
    scan = task.scan if options.pixel_size is None else replace(task.scan, pixel_size=options.pixel_size * ANGSTROM)
    context, device = Context(task.generator, monitor, options.effort), task.generator.device
    context.report("reading")
    survey = Survey.of(Spectra(scan, options.most_voxels, device), options.diameter and options.diameter / 2)

    given = None if task.start is None else torch.tensor(task.start, device=device)
    start, agreement = first_map(context, survey, given)
    survey = replace(survey, spread=max(survey.spread, start.spread))
    halves = refined_halves(context, survey, settled(context, survey, replace(start.reference, spread=survey.spread)))
    whole = merged(context, halves)
    ordered = task.ordered if scan.ctf is None else bool(task.ordered)  # Each particle is another copy of the object.
    motion = motions.constrained(whole.poses, whole.members, whole.weights, ordered)
    poses = motion.poses
    if not start.is_given:
        turn = motions.upright(poses.rotations, whole.weights)
        halves, poses = halves.turned(turn), replace(poses, rotations=poses.rotations @ turn)
    whole = remade(context, halves, replace(whole, poses=poses))
    if given is not None and not start.is_given:
        scan = replace(scan, notes=(*scan.notes, "Start: the given map was set aside, as a random start fits better."))
    return assemble(scan, verdict.Evidence(halves, whole, motion, start, agreement))


def _check_wishes(task: Task) -> None:
    for flag, count in ("--symmetry", task.symmetry), ("--classes", task.classes):
        if (count or 1) > 1:
            raise InputError(f"Free motion finds one object and imposes no symmetry. Leave out {flag} {count}.")
    if task.start is not None and len(set(task.start.shape)) > 1:
        raise InputError(f"--init needs a cube as wide as the frames, and this volume is {task.start.shape}. Pad it.")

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
    halves = refined_halves(context, survey, settled(context, survey, start.reference))
    whole = merged(context, halves)
    motion = motions.constrained(whole.poses, whole.members, whole.weights, task.ordered)
    poses = motion.poses
    if given is None:
        turn = motions.upright(poses.rotations, whole.weights)
        halves, poses = halves.turned(turn), replace(poses, rotations=poses.rotations @ turn)
    whole = remade(context, halves, replace(whole, poses=poses))
    return assemble(scan, verdict.Evidence(halves, whole, motion, start.reference.band, agreement))


def _check_wishes(task: Task) -> None:
    for flag, count in ("--symmetry", task.symmetry), ("--classes", task.classes):
        if (count or 1) > 1:
            raise InputError(f"Free motion finds one object and imposes no symmetry. Leave out {flag} {count}.")
    if task.start is not None and len(set(task.start.shape)) > 1:
        raise InputError(f"--init needs a cube as wide as the frames, and this volume is {task.start.shape}. Pad it.")

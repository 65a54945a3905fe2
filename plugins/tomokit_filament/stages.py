"""The way of a filament's data: screen → find polymorphs → finish → judge."""

from dataclasses import replace

import torch

from tomokit import Exhibit, InputError, Monitor, Result, Scan, Task
from tomokit_filament import verdict
from tomokit_filament.context import Context
from tomokit_filament.options import ANGSTROM, FilamentOptions
from tomokit_filament.polymorphs import MOST_POLYMORPHS, find_polymorphs
from tomokit_filament.result import assemble, finish, junk_exhibit, polymorph_exhibits
from tomokit_filament.strips import screen

CROSSOVER_RANGE = (0.25, 40)  # In boxes.


@torch.no_grad()
def reconstruct(task: Task, monitor: Monitor, options: FilamentOptions) -> Result:
    pixel = _pixel_size(task.scan, options)
    averages, places, left_out = screen(task.scan, pixel, task.generator.device)
    _check_wishes(task, options, averages.box * pixel)
    context = Context(task, monitor, options.effort, options.crossover and options.crossover / pixel)
    solutions = find_polymorphs(context, averages, places, task.classes)
    polymorphs = [finish(context, solution) for solution in solutions]

    findings = list(verdict.on_selection(solutions, len(places), task.classes))
    shown, said = list[Exhibit](), [*task.scan.notes, *verdict.notes_on_input(task.scan.frames.shape, options)]
    for number, each in enumerate(polymorphs, 1):
        prefix = f"Polymorph {number}. " if len(polymorphs) > 1 else ""
        findings += [replace(finding, reason=prefix + finding.reason) for finding in verdict.judge(each, pixel)]
        shown += polymorph_exhibits(each, context.sections(each.strips.size), pixel, prefix)
        said += [prefix + note for note in verdict.notes_on_polymorph(each, pixel, options)]
    junk = ~torch.isin(places, torch.cat([solution.members for solution in solutions]))
    if junk.any():
        shown.append(junk_exhibit(averages[junk], places[junk].tolist()))
        left_out |= dict.fromkeys(places[junk].tolist(), "Junk, which fits no view of the cross-section.")
    said += verdict.notes_on_run(left_out, options)
    result = assemble(polymorphs, findings, task.scan.frames.shape[0], pixel, options)
    return replace(result, exhibits=tuple(shown), notes=tuple(said), left_out=dict(sorted(left_out.items())))


def _pixel_size(scan: Scan, options: FilamentOptions) -> float:
    """In ångströms."""
    if options.pixel_size is not None:
        return options.pixel_size
    if scan.pixel_size is None:
        raise InputError(
            "The class averages record no pixel size, which the crossover and the twist depend on. "
            "Give it in ångströms, as in --set pixel_size=2.8."
        )
    return scan.pixel_size / ANGSTROM


def _check_wishes(task: Task, options: FilamentOptions, box: float) -> None:
    least, most = (share * box for share in CROSSOVER_RANGE)
    if options.crossover is not None and not least <= options.crossover <= most:
        raise InputError(
            f"A crossover of {options.crossover:g} Å does not suit a box of {box:.0f} Å, which shows {least:.0f} to "
            f"{most:.0f} Å. Give --crossover in ångströms and check the pixel size, or leave it out."
        )
    if (task.classes or 0) > MOST_POLYMORPHS:
        raise InputError(
            f"--classes counts polymorphs, of which up to {MOST_POLYMORPHS} can be told apart, and {task.classes} were "
            "asked for. Leave it out, or divide the class averages among several runs."
        )

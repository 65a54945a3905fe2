"""Refusing combinations of parts that cannot work, with those that can."""

from itertools import product

from tomokit.errors import InputError
from tomokit.interfaces import AngleModel, Projector, Representation, Solver, Workflow
from tomokit.settings.values import Settings

IDEAL = ("auto", "parallel", "white")

FREE = "free"
"""The motion, and the workflow that it stands for."""


def check_compatibility(settings: Settings) -> None:
    """Raise an InputError unless the chosen parts work together and take what they are given."""
    _check_workflow(settings)
    _check_projector(settings)
    _check_solver(settings)
    if not settings.finisher.needs_angles:
        choices = _solvers_with(settings, "needs_angles")
        raise InputError(f"The finisher must work from known angles. Set finisher to one of: {choices}.")
    solver = settings.solver
    starts = settings.earlier is not None or settings.angles is not None
    if starts and not (solver.takes_start or solver.needs_angles):
        raise InputError(
            f"Solver {solver.name!r} takes no starting point. Leave out --init and --angles, "
            f"or choose from: {_solvers_with(settings, 'takes_start')}."
        )
    _check_instrument(settings)
    _check_prior(settings)
    _check_objects(settings)
    # An angle model checks its options against each other only when it is built.
    settings.angle_model.build()


def unheeded(settings: Settings, workflow: type[Workflow]) -> str | None:
    """A setting that `workflow` would lose in silence, since it has its own preparation and solver."""
    heeded = {"input", "workflow", "symmetry", "classes", "seed", "device", "representation", "projector"}
    heeded |= {"recorded_angles"} | ({"ordered"} if workflow.honours_order else set())
    if workflow.name == settings.run.motion:
        heeded.add("motion")
    if settings.earlier is not None:
        if not (workflow.takes_start and settings.earlier.volume is not None):
            return "init"
        heeded.add("init")
    if settings.angles is not None:
        return "angles"
    for options in settings.run, settings.prepare, settings.solver.options:
        for key, value in options:
            if key not in heeded and value != type(options).model_fields[key].default:
                return key
    return None


def _check_workflow(settings: Settings) -> None:
    if settings.workflow is not None and (key := unheeded(settings, type(settings.workflow))):
        name = settings.workflow.name
        if key == "init" and settings.workflow.takes_start:
            raise InputError(f"The workflow {name!r} starts only from a volume. Give --init an MRC map or such a run.")
        raise InputError(f"The workflow {name!r} has no use for {key}. `tomokit plugins {name}` lists its options.")


def _check_projector(settings: Settings) -> None:
    projector, representation = settings.projector.part, settings.representation.part
    if not projector.serves(representation):
        serving = [name for name, part in settings.registry.all(Projector).items() if part.serves(representation)]
        raise InputError(
            f"Projector {projector.name!r} does not serve representation {representation.name!r}. "
            f"These do: {', '.join(serving) or '(none)'}."
        )


def _check_solver(settings: Settings) -> None:
    solver, registry = settings.solver, settings.registry
    if reason := solver.refusal(settings.representation.part, settings.angle_model.part):
        working: dict[str, list[str]] = {}
        for representation, model in product(registry.all(Representation).values(), registry.all(AngleModel).values()):
            if not solver.refusal(representation, model):
                working.setdefault(representation.name, []).append(model.name)
        choices = "; ".join(f"--repr {name} --angle-model {'|'.join(models)}" for name, models in working.items())
        raise InputError(
            f"Solver {solver.name!r} cannot work with representation {settings.run.representation!r} and angle model "
            f"{settings.run.angle_model!r}: {reason.rstrip('.')}. It works with: {choices or '(nothing installed)'}."
        )


def _check_instrument(settings: Settings) -> None:
    """A part that `auto` would not have left ideal needs a solver, and a finisher, that can honour it."""
    asked = [f"--{name} {choice}" for name in ("beam", "noise") if (choice := getattr(settings.run, name)) not in IDEAL]
    for solver in settings.solver, settings.finisher:
        if asked and not solver.honours_instrument:
            raise InputError(
                f"Solver {solver.name!r} supposes a parallel beam and white noise, and cannot honour {asked[0]}. "
                f"Leave that out, or choose from: {_solvers_with(settings, 'honours_instrument')}."
            )


def _check_prior(settings: Settings) -> None:
    for role, solver in ("Solver", settings.solver), ("The finisher", settings.finisher):
        if settings.prior is not None and not solver.honours_prior:
            raise InputError(
                f"{role} {solver.name!r} cannot honour --prior {settings.prior.name}. "
                f"Leave that out, or choose from: {_solvers_with(settings, 'honours_prior')}."
            )


def _check_objects(settings: Settings) -> None:
    solver, order, count = settings.solver, settings.symmetry or 1, settings.classes or 1
    if settings.workflow is not None:
        return
    if not solver.finds_objects and (count > 1 or (order > 1 and not solver.needs_angles)):
        flag = f"--classes {count}" if count > 1 else f"--symmetry {order}"
        raise InputError(
            f"Solver {solver.name!r} cannot honour {flag}. "
            f"Leave that out, or choose from: {_solvers_with(settings, 'finds_objects')}."
        )
    if order > 1 and solver.finds_objects and settings.representation.part.symmetric is Representation.symmetric:
        raise InputError(f"--repr {settings.run.representation} cannot be made symmetric. Leave out --repr.")


def _solvers_with(settings: Settings, ability: str) -> str:
    return ", ".join(name for name, part in settings.registry.all(Solver).items() if getattr(part, ability))

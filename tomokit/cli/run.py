"""`tomokit run`."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tomokit.cli import flags
from tomokit.errors import InputError

if TYPE_CHECKING:
    from tomokit.settings import Settings
    from tomokit.storage.folder import RunFolder
    from tomokit.workers import Workers


@click.command("run")
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@click.option("-o", "--output", type=Path, metavar="DIR", help="The run's folder.  [default: runs/INPUT-SOLVER]")
@click.option("--solver", metavar="NAME", help="The method.  [default: march]")
@click.option("--repr", "representation", metavar="NAME", help="The image's basis.  [default: the solver's choice]")
@click.option("--projector", metavar="NAME", help="[default: the best for the representation]")
@click.option("--angle-model", metavar="NAME", help="learned, uniform or fixed.  [default: learned]")
@click.option(
    "--beam", metavar="NAME", help="auto, parallel, fan or cone. Its numbers go through --set.  [default: auto]"
)
@click.option("--noise", metavar="NAME", help="auto, white, coloured or poisson.  [default: auto]")
@click.option("--prior", metavar="NAME", help="A penalty or a denoiser, such as edges.  [default: the solver's own]")
@click.option("--pmf", metavar="FILE", help="The angle distribution, for the angle model fixed.")
@click.option(
    "--angles",
    metavar="FILE|none",
    help="Exact angles for tv and fbp, and rough ones for march.  [default: those that the input records]",
)
@click.option(
    "--ordered/--unordered", default=None, help="Whether the frames are in time order.  [default: what they show]"
)
@click.option(
    "--motion",
    metavar="auto|axis|free",
    help="Whether the object turns about one axis, or freely as particles do.  [default: auto]",
)
@click.option("--symmetry", metavar="auto|N", help="The object's order of rotational symmetry.  [default: auto]")
@click.option("--classes", metavar="auto|K", help="How many different objects there are.  [default: auto]")
@click.option("--filament", is_flag=True, default=None, help="INPUT holds class averages of a twisted filament.")
@click.option("--crossover", type=float, metavar="ÅNGSTRÖMS", help="The filament's length for half a turn, if known.")
@flags.rows
@flags.sigma
@flags.size
@click.option("--seed", type=int, metavar="N", help="[default: 0]")
@click.option("--device", metavar="D", help="auto, cpu, cuda or cuda:N.  [default: auto]")
@click.option("--init", metavar="RESULT", help="Start from an earlier result, a picture or, with free motion, a map.")
@flags.options
@click.option("--config", type=Path, metavar="FILE", help="Settings in TOML, such as a run's config.toml.")
@click.option("--resume", is_flag=True, help="Go on with the interrupted run in the folder.")
@flags.force
@flags.workers
@click.option("-q", "--quiet", is_flag=True, help="Print only the verdict and the path of the result.")
@click.option("-v", "--verbose", is_flag=True, help="Print every decision and every finding.")
def command(
    inputs: tuple[str, ...],
    output: Path | None,
    options: dict[str, str],
    config: Path | None,
    resume: bool,
    force: bool,
    workers: int,
    scheduler: str | None,
    quiet: bool,
    verbose: bool,
    **named: Any,
) -> None:
    """Find the view angles of INPUT's projections, and the image.

    With no INPUT, a demo is simulated. With several, each gets its own folder inside DIR.
    """
    from tomokit.batch import input_name
    from tomokit.settings import configure, flag_options
    from tomokit.storage.folder import RunFolder
    from tomokit.workers import Workers

    given = flag_options(input=inputs[0] if len(inputs) == 1 else None, **named) | options
    saved = None
    if resume and output and config is None and not (force and inputs):
        saved = RunFolder(output).saved_config()
        if saved is None and not inputs:
            raise InputError(f"There is no run in {output} to resume. Check -o, or give the INPUT to begin one.")
    settings = configure(given, saved or config)
    for fault in settings.registry.faults:
        click.echo(f"Warning: {fault}", err=True)
    name = "batch" if len(inputs) > 1 else input_name(settings.run.input or "demo")
    folder = RunFolder(output or Path("runs", f"{name}-{(settings.workflow or settings.solver).name}"), resume, force)
    try:
        with _termination_as_interrupt(), Workers(workers, scheduler) as pool:
            if len(inputs) > 1:
                _run_batch(inputs, settings, folder, pool)
            else:
                _run_one(settings, folder, pool, quiet, verbose)
    except KeyboardInterrupt:
        if len(inputs) > 1:
            click.echo("\nTo go on, repeat the command with --resume.", err=True, nl=False)
        elif folder.unfinished:
            click.echo(f"\nTo go on: {folder.resume_command}", err=True, nl=False)
        raise


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let SIGTERM, which batch systems send at a time limit, save a checkpoint as Ctrl-C does."""

    def interrupt(number: int, frame: Any) -> None:
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _run_one(settings: "Settings", folder: "RunFolder", workers: "Workers", quiet: bool, verbose: bool) -> None:
    from tomokit.cli.printing import print_result
    from tomokit.pipeline import run
    from tomokit.progress import ProgressBar

    demo = None
    if settings.run.input is None:
        from tomokit.simulation import simulate

        folder.check()
        if not quiet:
            click.echo("No input was given, so the demo dataset is simulated.", err=True)
        demo = simulate("demo")
    with ProgressBar(shown=not quiet) as bar:
        result = run(demo.scan if demo else str(settings.run.input), settings, folder, bar, workers)
    if demo and not (dataset := folder.path / "demo.h5").exists():
        from tomokit.storage.dataset import write_dataset

        write_dataset(dataset, demo.scan, demo.truth)
    print_result(result, folder.path, quiet, verbose)


def _run_batch(inputs: tuple[str, ...], settings: "Settings", folder: "RunFolder", workers: "Workers") -> None:
    from tomokit.batch import run_batch
    from tomokit.cli.failures import failure

    errors = []
    for source, path, outcome in run_batch(inputs, settings, folder, workers):
        if isinstance(outcome, Exception):
            errors.append(outcome)
            click.echo(f"{source}: {failure(outcome).message}", err=True)
        else:
            click.echo(f"{source}: {outcome}, in {path}")
    if errors:
        kind = InputError if all(isinstance(error, InputError) for error in errors) else click.ClickException
        raise kind(f"{len(errors)} of {len(inputs)} inputs gave no result.")

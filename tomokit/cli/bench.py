"""`tomokit bench`."""

from pathlib import Path
from typing import Any

import click

from tomokit.cli import flags


@click.command("bench")
@click.argument("suite", metavar="SUITE")
@click.option("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder for tables and figures.")
@click.option("--quick", is_flag=True, help="Small sizes and few steps: a check that all runs, not a measurement.")
@click.option("--images", type=Path, metavar="DIR", help="Use the pictures in DIR in place of built-in phantoms.")
@click.option(
    "--only",
    multiple=True,
    metavar="PATTERN",
    help="Run just the cells with this word or name, as in march or 'chest/*/gan-*'. May be repeated.",
)
@click.option("--seed", default=0, metavar="N", help="Picks the set of trials.  [default: 0]")
@click.option("--cap", type=float, metavar="SECONDS", help="In speed, the paper's GAN's time limit.  [default: 1800]")
@click.option("--scan", "scans", multiple=True, metavar="FILE", help="In scans, one with its angles. May be repeated.")
@click.option("--judge", type=Path, metavar="FILE", help="In judged, the script that makes and scores the cases.")
@click.option("--case", "cases", multiple=True, metavar="NAME", help="In judged, a case to run. May be repeated.")
@flags.options
@click.option("--device", default="auto", metavar="D", help="auto, cpu, cuda or cuda:N.")
@click.option("--force", is_flag=True, help="Run cells again that have finished, or replace another study.")
@flags.workers
def command(suite: str, output: Path, workers: int, scheduler: str | None, **choices: Any) -> None:
    """Run a benchmark SUITE. The same command again goes on where it stopped.

    \b
    default      the default solver on phantoms, instruments, stacks and mixtures
    scans        measured scans, with their recorded angles hidden
    paper        every method on three images, clean and at SNR 3
    trust        how often the verdict is right
    map          where recovery succeeds, over SNR and the number of projections
    instruments  scans taken as ideal, and with their instruments found
    speed        the inner loops beside their peers
    scale        the time and memory of large scans
    judged       the command line, scored by a script of your own
    """
    from tomokit.bench import benchmark
    from tomokit.bench.ledger import TABLE
    from tomokit.workers import Workers

    with Workers(workers, scheduler) as pool:
        benchmark(suite, output, workers=pool, progress=_report, **choices)
    click.echo((output / TABLE).read_text(encoding="utf-8"))
    click.echo(f"Tables and figures are in {output}")


def _report(done: int, total: int, row: dict[str, Any]) -> None:
    forms = {"psnr": "{:.1f} dB", "twin_psnr": "twin {:.1f} dB", "verdict": "{}", "seconds": "{:.1f} s", "error": "{}"}
    facts = ", ".join(form.format(row[key]) for key, form in forms.items() if key in row)
    click.echo(f"{done}/{total} {row['cell']}  {facts}".rstrip(), err=True)

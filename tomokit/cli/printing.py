"""What `tomokit run` prints of a result."""

import re
from pathlib import Path

import click

from tomokit.numerics.compiled import kernel_notes
from tomokit.reading import printable
from tomokit.report.facts import extent, facts, object_facts
from tomokit.result import Result
from tomokit.storage.folder import REPORT, SUMMARY
from tomokit.storage.result_file import RESULT

NOTHING_DONE = re.compile(
    r"""[\w ]+:\ (none\ found|not\ looked\ for)\b
    | Format:
    | Kernels:\ .*\ run\ compiled
    | Storage:\ read\ from\ the\ file
    | Centre:\ nothing\ is\ moved
    | Frame:\ angles\ are\ found\ on\ the\ whole\ detector\ \(
    | (Beam:\ parallel|Response:\ linear|Noise\ model:\ white),[^;]*$
    """,
    re.VERBOSE,
)
"""Notes which say that a step left the data as they were. The report has all notes."""


def print_result(result: Result, folder: Path, quiet: bool) -> None:
    """What was decided and done, the verdict with its reasons, and where the files are."""
    verdict = "Verdict: " + click.style(result.verdict, bold=True)
    folder = Path(printable(str(folder)))
    if quiet:
        click.echo(f"{verdict}\nResult:  {folder / RESULT}")
        return
    for note in (*result.notes, *kernel_notes()):
        if not NOTHING_DONE.match(note):
            click.echo(note)
    click.echo(f"\n{verdict}")
    for finding in result.findings:
        click.echo(f"  - {finding.reason} {finding.advice}".rstrip())
    click.echo()
    for name, value in _outcome(result).items():
        click.echo(f"{name}: {value}")
    click.echo(f"\nResult:  {folder / RESULT}\nPicture: {folder / SUMMARY}\nReport:  {folder / REPORT}")


def _outcome(result: Result) -> dict[str, str]:
    lines = {"Size": extent(result), "Resolution": facts(result)["Resolution"], **object_facts(result)}
    if count := len(result.left_out):
        lines["Projections left out"] = f"{count:,} of {len(result.angles):,}. The report lists them."
    if result.exhibits:
        lines["Also in the report"] = "; ".join(exhibit.title for exhibit in result.exhibits)
    if result.details:
        lines[f"Also in {RESULT}"] = ", ".join(result.details)
    return lines

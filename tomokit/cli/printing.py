"""What `tomokit run` prints of a result."""

import re
from pathlib import Path

import click

from tomokit.assessment.findings import QUESTIONS
from tomokit.interfaces import Finding
from tomokit.numerics.compiled import kernel_notes
from tomokit.reading import printable
from tomokit.report.facts import extent, facts, object_facts
from tomokit.result import Result
from tomokit.storage.folder import REPORT, SUMMARY
from tomokit.storage.result_file import RESULT

MOST_REMARKS = 3

ROUTINE = re.compile(
    r"""[\w ]+:\ (none\ found|not\ looked\ for)\b
    | (Format|Storage|Centre|Frame|Noise|Noise\ model|Background|Stripes|Drift|Dead\ pixels|Wild\ pixels):
    | (Vertical\ movement|Slant|Rows|Handedness):
    | Kernels:\ .*\ run\ compiled
    | (Beam:\ parallel|Response:\ linear),[^;]*$
    """,
    re.VERBOSE,
)
"""Notes that only --verbose prints. The log and the report have them all."""


def print_result(result: Result, folder: Path, quiet: bool, verbose: bool = False) -> None:
    """How the input was understood, the verdict with its three numbers, what to do next, and where the files are."""
    verdict = "Verdict: " + click.style(result.verdict, bold=True)
    folder = Path(printable(str(folder)))
    if quiet:
        click.echo(f"{verdict}\nResult:  {folder / RESULT}")
        return
    for note in (*result.notes, *kernel_notes()):
        if verbose or not ROUTINE.match(note):
            click.echo(note)
    click.echo(f"\n{verdict}")
    answers = [each for question in QUESTIONS for each in result.findings if each.reason.startswith(question)]
    remarks = [each for each in result.findings if each not in answers]
    # What merely reassures is shown only where nothing else speaks for the verdict.
    shown = [each for each in remarks if each.verdict != "reliable" or each.advice or not answers][:MOST_REMARKS]
    for finding in (*answers, *(remarks if verbose else shown)):
        click.echo(_line(finding, verbose))
    if hidden := sum(each.verdict != "reliable" for each in remarks if not verbose and each not in shown):
        click.echo(f"  The report has {hidden} more.")
    if advice := next((each.advice for each in result.findings if each.advice and each.verdict != "reliable"), None):
        click.echo(f"Next: {advice}")
    click.echo()
    for name, value in _outcome(result).items():
        click.echo(f"{name}: {value}")
    click.echo(f"\nResult:  {folder / RESULT}\nPicture: {folder / SUMMARY}\nReport:  {folder / REPORT}")


def _line(finding: Finding, verbose: bool) -> str:
    mark = {"reliable": "ok", "doubtful": "DOUBT", "failed": "FAIL"}[finding.verdict]
    return f"  {mark:<6}{finding.reason} {finding.advice * verbose}".rstrip()


def _outcome(result: Result) -> dict[str, str]:
    resolution = {} if result.verdict == "failed" else {"Resolution": facts(result)["Resolution"]}
    lines = {"Size": extent(result), **resolution, **object_facts(result)}
    if count := len(result.left_out):
        lines["Projections left out"] = f"{count:,} of {len(result.angles):,}. The report lists them."
    if result.exhibits:
        lines["Also in the report"] = "; ".join(exhibit.title for exhibit in result.exhibits)
    if result.details:
        lines[f"Also in {RESULT}"] = ", ".join(result.details)
    return lines

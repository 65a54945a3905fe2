"""`tomokit info`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tomokit.cli import flags

if TYPE_CHECKING:
    from tomokit.interfaces import Scan


@click.command("info")
@click.argument("source", metavar="INPUT")
@flags.rows
@flags.sigma
@flags.size
@flags.options
@click.option("--config", type=Path, metavar="FILE", help="Settings in TOML, such as a run's config.toml.")
def command(source: str, options: dict[str, str], config: Path | None, **named: Any) -> None:
    """Show what is read from INPUT, and how `tomokit run` with the same options would understand it."""
    from tomokit.preparation import prepare
    from tomokit.reading import printable, read
    from tomokit.settings import flag_options, input_options

    reading, preparing = input_options(flag_options(**named) | options, config)
    scan = read(source, reading)
    click.echo(printable(source))
    for label, value in describe(scan).items():
        click.echo(f"  {label:<13}{value}")
    prepared = prepare(scan, preparing)
    click.echo("\nHow it is understood")
    for decision in prepared.decisions:
        click.echo(f"  - {decision}")
    for finding in prepared.findings:
        click.echo(f"  ! {finding.reason} {finding.advice}")
    count, _, width = prepared.layers.shape
    rows = prepared.line_integrals.shape[1]
    output = f"a volume of {rows} slices" if rows > 1 else "an image"
    click.echo(
        f"\nA run finds the angles of {count:,} projections at a width of {width}, "
        f"and writes {output} of {prepared.size} × {prepared.size}."
    )


def describe(scan: "Scan") -> dict[str, str]:
    """What the file holds."""
    import numpy as np

    count, rows, columns = scan.frames.shape
    angles = np.degrees([] if scan.angles is None else scan.angles[np.isfinite(scan.angles)])
    described = {
        "projections": f"{count:,}",
        "detector": f"{columns} columns × {rows} {'row' if rows == 1 else 'rows'}",
        "flats": "none" if scan.flats is None else str(len(scan.flats)),
        "darks": "none" if scan.darks is None else str(len(scan.darks)),
        "angles": f"{angles.min():.1f}° to {angles.max():.1f}°, used only by known-angle solvers"
        if len(angles)
        else "not recorded",
        "pixel size": "not recorded" if scan.pixel_size is None else _length(scan.pixel_size),
    }
    if scan.source_distance is not None:
        described["source"] = f"{_length(scan.source_distance)} from the axis"
    if scan.axis_slant is not None:
        described["slant"] = f"{np.degrees(scan.axis_slant):z.4g}°, anticlockwise with row 0 on top"
    if scan.axis_nod is not None:
        described["nod"] = f"{np.degrees(scan.axis_nod):z.4g}°"
    for label, values in zip(
        ("shift across", "shift down"), () if scan.shifts is None else scan.shifts.T, strict=False
    ):
        if np.isfinite(values).any():
            ends = dict.fromkeys(f"{end:+z.1f}" for end in (np.nanmin(values), np.nanmax(values)))
            described[label] = f"{' to '.join(ends)} pixels"
    return described


def _length(metres: float) -> str:
    unit, size = next((pair for pair in (("m", 1), ("mm", 1e-3), ("µm", 1e-6)) if metres >= pair[1]), ("nm", 1e-9))
    return f"{metres / size:.4g} {unit}"

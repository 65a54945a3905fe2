"""`tomokit convert`."""

from pathlib import Path

import click

from tomokit.cli import flags


@click.command("convert")
@click.argument("source", metavar="INPUT")
@click.option("-o", "--output", type=Path, required=True, metavar="DATA.h5", help="The dataset to write.")
@click.option("--angles", type=Path, metavar="FILE", help="Angles to store with the projections.")
@flags.options
@flags.force
def command(source: str, output: Path, angles: Path | None, options: dict[str, str], force: bool) -> None:
    """Save INPUT, uncorrected, as a Data Exchange file that tomokit and TomoPy can open."""
    from dataclasses import replace

    from tomokit.errors import InputError
    from tomokit.reading import in_order_of_frames, load_angles, read, split_member
    from tomokit.settings import input_options
    from tomokit.storage.dataset import check_destination, write_dataset

    check_destination(output, [split_member(source)[0]], force)
    reading, preparing = input_options(options)
    if unused := sorted(preparing.model_fields_set):
        raise InputError(f"convert stores a scan uncorrected. Give {unused[0]} to `tomokit run` instead.")
    scan = read(source, reading)
    count, height, width = scan.frames.shape
    if angles is not None:
        values, note = load_angles(angles, reading)
        values, remarks = in_order_of_frames(values, scan.frames)
        scan = replace(scan, angles=values, notes=(*scan.notes, note, *remarks))
        if len(values) != count:
            raise InputError(f"--angles has {len(values)} angles, but the input has {count} projections.")
    write_dataset(output, scan)
    for note in scan.notes:
        click.echo(note, err=True)
    click.echo(f"Wrote {count:,} projections of {height} × {width} to {output}")

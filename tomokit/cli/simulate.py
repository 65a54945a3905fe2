"""`tomokit simulate`."""

from pathlib import Path
from typing import Any

import click

from tomokit.cli import flags


@click.command("simulate")
@click.argument("source", metavar="IMAGE|PHANTOM|RECIPE")
@click.option("-o", "--output", type=Path, required=True, metavar="DATA.h5", help="The dataset to write.")
@click.option("--size", type=int, metavar="N", help="The width of the image and the detector.  [default: 101]")
@click.option("--count", type=int, metavar="N", help="The number of projections.  [default: 2000]")
@click.option("--snr", type=float, metavar="X", help="The signal's variance over the noise's.  [default: no noise]")
@click.option("--seed", type=int, metavar="N", help="Decides all that is random.  [default: 0]")
@click.option("--distribution", metavar="KIND", help="smooth, uniform, peaked or wedged angles.  [default: smooth]")
@click.option("--turn", metavar="half|full", help="The range of the angles.  [default: half]")
@click.option("--jitter", type=float, metavar="PIXELS", help="The largest random shift along the detector.")
@click.option("--outliers", type=float, metavar="SHARE", help="The share of blank or foreign projections, as 0.05.")
@flags.force
def command(source: str, output: Path, force: bool, **settings: Any) -> None:
    """Scan an object at random angles, and store the truth with the projections.

    IMAGE is a PNG, TIFF or DICOM file. PHANTOM is demo, shepp-logan, chest, abdomen, molecule, random, round,
    mirrored, pinwheel, or ellipsoids for a stack. RECIPE is a TOML file, or a built-in one such as chest-snr3, or core,
    foam and slab for textured specimens; flags override its values.
    A recipe can also describe an instrument, with a fan beam or photon counts for example, as laboratory does.
    """
    from tomokit.simulation import simulate

    scan = simulate(source, output=output, force=force, **settings).scan
    count, rows, width = scan.frames.shape
    noise = f"noise σ = {scan.sigma:.4g}" if scan.sigma else "photon noise" if scan.sigma is None else "no noise"
    click.echo(
        f"Wrote {count:,} projections of {f'{rows} rows and ' * (rows > 1)}width {width}, with {noise}, to {output}"
    )

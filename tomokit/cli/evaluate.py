"""`tomokit evaluate`."""

from pathlib import Path

import click


@click.command("evaluate")
@click.argument("result", type=Path, metavar="DIR")
@click.option("--truth", type=Path, required=True, metavar="DATA.h5", help="The simulated dataset that was run.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(result: Path, truth: Path, as_json: bool) -> None:
    """Score the run in DIR, or a result.h5, after the best rotation, reflection and translation."""
    import json
    from dataclasses import asdict

    from tomokit.metrics import evaluate

    scores = evaluate(result, truth)
    if as_json:
        click.echo(json.dumps(asdict(scores)))
        return
    click.echo(f"PSNR         {scores.psnr:.2f} dB")
    click.echo(f"CC           {scores.cc:.4f}")
    click.echo(f"d_TV         {scores.d_tv:.4f}")
    click.echo(f"Angle error  {scores.angle_median:.2f}° (median), {scores.angle_p90:.2f}° (90th percentile)")

"""Flags that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Function = TypeVar("Function", bound=Callable[..., Any])


def _pairs(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise click.BadParameter(f"{text!r} must have the form KEY=VALUE.")
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts)}


force = click.option("--force", is_flag=True, help="Replace an earlier output.")
rows = click.option("--rows", metavar="A:B", help="Use only the rows A to B-1 of a stack, or the one row A.")
sigma = click.option("--sigma", type=float, metavar="S", help="The noise's standard deviation.  [default: estimated]")
size = click.option("--size", type=int, metavar="N", help="The image's width.  [default: the detector's]")
options = click.option(
    "--set",
    "options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_pairs,
    help="Any option, as KEY or SECTION.KEY. May be repeated. `tomokit plugins` lists them.",
)


def workers(function: Function) -> Function:
    """Add `workers` and `scheduler`, the arguments of `tomokit.Workers`."""
    count = click.option("--workers", default=1, metavar="N", help="Share the work among N local processes.")
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Share it among a Dask cluster's workers.")
    return count(scheduler(function))

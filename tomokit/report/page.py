"""report.html: one file that needs no other, runs no script and fetches nothing."""

import base64
import io
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from tomokit import __version__
from tomokit.preparation.prepared import Prepared
from tomokit.report import contents
from tomokit.report.galleries import Gallery
from tomokit.result import Result
from tomokit.storage.atomic import atomic_write

MOST_PROJECTIONS = 520
MOST_SLICES = 6
MOST_PIXELS = 1024


def write_report(
    path: str | Path, result: Result, prepared: Prepared | None, settings: Mapping[str, Any], title: str
) -> None:
    """Write the page. All text, from file names to findings, is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tomokit.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_uri"] = _data_uri
    as_given = as_sorted = None
    if prepared is not None:
        shown = contents.evenly(len(prepared.kept), MOST_PROJECTIONS)
        sinogram = prepared.layers[shown, 0]
        as_given, as_sorted = (
            contents.grey(sinogram.T),
            contents.grey(sinogram[result.angles[prepared.kept[shown]].argsort()].T),
        )
    slices = contents.evenly(0 if result.volume is None else result.volume.shape[0], MOST_SLICES)
    page = environment.get_template("page.html").render(
        title=title,
        version=__version__,
        result=result,
        facts=contents.facts(result) | contents.instrument_facts(result),
        image=contents.grey(result.image),
        slices={row: contents.grey(result.volume[row], result.image) for row in slices if result.volume is not None},
        as_given=as_given,
        as_sorted=as_sorted,
        galleries=[Gallery.of(each) for each in result.exhibits if each.values.ndim == 3 and each.values.size],
        charts=[
            *(contents.exhibit_chart(each) for each in result.exhibits if each.values.ndim == 2),
            contents.pmf_chart(result),
            contents.frc_chart(result),
            *contents.projection_charts(result),
            *contents.pose_charts(result),
            contents.convergence_chart(result),
        ],
        settings=list(_flattened(settings)),
    )
    with atomic_write(path) as temporary:
        # A file name need not be valid Unicode.
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _data_uri(picture: Image.Image) -> str:
    small, buffer = picture.copy(), io.BytesIO()
    small.thumbnail((MOST_PIXELS, MOST_PIXELS))
    small.save(buffer, "PNG")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple | np.ndarray):
            yield prefix + key, textwrap.shorten(", ".join(map(str, value)), 120, placeholder=" …")
        elif value is not None:
            yield prefix + key, str(value)

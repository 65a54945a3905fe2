"""report.html: one file that needs no other and fetches nothing."""

import base64
import hashlib
import textwrap
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from tomokit import __version__
from tomokit.interfaces import Exhibit
from tomokit.preparation.prepared import Prepared
from tomokit.reconstruction import Reconstruction
from tomokit.report import evidence, facts, pictures
from tomokit.report.chart import evenly
from tomokit.report.pictures import Gallery
from tomokit.report.scale import Scale
from tomokit.report.sections import orthogonal_sections
from tomokit.storage.atomic import atomic_write
from tomokit.storage.imod import exclude_list

MOST_PROJECTIONS = 520


def write_report(
    path: str | Path, result: Reconstruction, prepared: Prepared | None, settings: Mapping[str, Any], title: str
) -> None:
    """Write the page. Its policy lets a browser run only the sliders' script, which it knows by its digest."""
    script = files("tomokit.report").joinpath("templates/sliders.js").read_text(encoding="utf-8")
    scale = Scale.of(result)
    page = render(
        "page.html",
        result,
        title=title,
        version=__version__,
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        volume=None if result.volume is None else orthogonal_sections(result.volume, scale.spacing / scale.pixel),
        sinograms=None if prepared is None else _sinograms(result, prepared),
        charts=evidence.charts(result).values(),
        excluded="" if result.volume is None else exclude_list(result),
        settings=dict(_flattened(settings)),
    )
    with atomic_write(path) as temporary:
        # A file name need not be valid Unicode.
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _sinograms(result: Reconstruction, prepared: Prepared) -> Gallery:
    shown = evenly(len(prepared.kept), MOST_PROJECTIONS)
    given, rows = prepared.layers[shown, 0], prepared.kept[shown]
    keys = [result.angles[rows]] if result.classes is None else [result.angles[rows], result.classes[rows]]
    order = "angle" if result.classes is None else "object and angle"
    captions = (
        f"{len(given)} prepared projections, one to a column, in the input's order.",
        f"The same, sorted by {order}. Correct angles give unbroken curves.",
    )
    return Gallery.of(Exhibit("Sinogram", "", np.stack([given.T, given[np.lexsort(keys)].T]), captions))


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple | np.ndarray):
            yield prefix + key, textwrap.shorten(", ".join(map(str, value)), 120, placeholder=" …")
        elif value is not None:
            yield prefix + key, str(value)


def render(template: str, result: Reconstruction, **values: Any) -> str:
    """Fill `template` with what every view of a result shows, and with `values`. All text is escaped."""
    return (
        _environment()
        .get_template(template)
        .render(
            result=result,
            scale=Scale.of(result),
            extent=facts.extent(result),
            facts=facts.facts(result) | facts.object_facts(result) | facts.instrument_facts(result),
            details=facts.detail_shapes(result),
            objects=pictures.Gallery.of(pictures.objects(result)),
            galleries=[pictures.Gallery.of(each) for each in pictures.picture_exhibits(result)],
            curves=[evidence.exhibit_chart(each) for each in result.exhibits if each.values.ndim == 2],
            **values,
        )
    )


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tomokit.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_uri"] = pictures.data_uri
    return environment

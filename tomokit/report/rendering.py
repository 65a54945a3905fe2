"""Filling the HTML templates."""

from functools import cache
from typing import Any

import jinja2

from tomokit.report import evidence, facts, pictures
from tomokit.report.scale import Scale
from tomokit.result import Result


def render(template: str, result: Result, **values: Any) -> str:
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

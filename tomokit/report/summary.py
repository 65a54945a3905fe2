"""summary.png: the image, the verdict and two charts at a glance."""

import math
from functools import cache
from importlib.metadata import distribution
from itertools import cycle
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, ImageFont

from tomokit.reconstruction import Reconstruction
from tomokit.report.chart import Chart
from tomokit.report.evidence import frc_chart, pmf_chart
from tomokit.report.facts import facts, object_facts
from tomokit.report.pictures import Gallery, objects
from tomokit.report.scale import Scale
from tomokit.storage.atomic import atomic_write

# Pillow does not smooth lines, so all is drawn at twice the size and reduced. Lengths here are before reducing.
WIDTH, HEIGHT, MARGIN = 2080, 1040, 48

PAPER, INK, FAINT, RULE, FILL = "#ffffff", "#1c2330", "#5d6878", "#e1e5eb", "#dee8f4"
LINES = ("#2563b8", "#d9822b", "#2a9d8f", "#b05cc6", "#8d8d3a")
VERDICT_COLOURS = {"reliable": "#18794e", "doubtful": "#a35a00", "failed": "#c62a2f"}

OUTLINED: dict[str, Any] = {"fill": PAPER, "stroke_width": 3, "stroke_fill": "black"}
"""For text that has to be legible on any picture."""


def write_summary(path: str | Path, result: Reconstruction) -> None:
    """Write the picture as PNG."""
    sheet = Image.new("RGB", (WIDTH, HEIGHT), PAPER)
    sheet.paste(_images(result))
    pen = ImageDraw.Draw(sheet)
    left = HEIGHT + MARGIN
    width = WIDTH - MARGIN - left

    pen.text((left, 32), result.verdict.capitalize(), VERDICT_COLOURS[result.verdict], _font(64))
    for row, (name, value) in enumerate(object_facts(result).items()):
        pen.text((left + width, 28 + 34 * row), f"{name}: {value}", INK, _font(26), anchor="ra")
    for column, (name, value) in enumerate(facts(result).items()):
        corner = left + width * (0, 0.2, 0.52, 0.77)[column]
        pen.text((corner, 148), name, FAINT, _font(23))
        pen.text((corner, 180), value, INK, _font(29))
    _draw_chart(pen, pmf_chart(result), left, 262, width)
    _draw_chart(pen, frc_chart(result), left, 652, width)

    with atomic_write(path) as temporary:
        sheet.reduce(2).save(temporary, "PNG")


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """matplotlib's font, found without importing it. Pillow's own has neither µ nor Å."""
    path = distribution("matplotlib").locate_file("matplotlib/mpl-data/fonts/ttf/DejaVuSans.ttf")
    return ImageFont.truetype(str(path), size)


def _images(result: Reconstruction) -> Image.Image:
    """A square of the objects' images, with a scale bar and a colour bar along its foot."""
    gallery, square = Gallery.of(objects(result)), Image.new("RGB", (HEIGHT, HEIGHT))
    pen, columns = ImageDraw.Draw(square), math.ceil(math.sqrt(len(gallery.pictures)))
    side = HEIGHT // columns
    top = (HEIGHT - side * math.ceil(len(gallery.pictures) / columns)) // 2
    for number, (label, picture) in enumerate(gallery.pictures):
        x, y = side * (number % columns), top + side * (number // columns)
        square.paste(picture.resize((side, side), Image.Resampling.BICUBIC), (x, y))
        if columns > 1:
            pen.text((x + 16, y + 12), label, font=_font(26), **OUTLINED)

    share, length = Scale.of(result).bar(result.image.shape[1])
    foot, right, ramp = HEIGHT - 32, HEIGHT - 32, Image.linear_gradient("L").rotate(90).resize((256, 14))
    pen.rectangle((30, foot - 14, 34 + share * side, foot), PAPER, "black", 2)
    pen.text((32, foot - 24), length, font=_font(26), anchor="ls", **OUTLINED)
    pen.rectangle((right - 258, foot - 16, right + 1, foot + 1), FAINT)
    square.paste(ramp, (right - 256, foot - 14))
    for x, anchor, label in zip((right - 256, right), ("ls", "rs"), gallery.window.labels, strict=True):
        pen.text((x, foot - 24), label, font=_font(22), anchor=anchor, **OUTLINED)
    return square


def _draw_chart(pen: ImageDraw.ImageDraw, chart: Chart, left: float, top: float, width: float) -> None:
    """Draw a chart of areas."""
    small = _font(23)
    pen.text((left, top + 28), chart.title, INK, _font(28), anchor="ls")
    pen.text((left + width, top + 28), chart.y.label, FAINT, small, anchor="rs")
    left, top, width, height = left + 60, top + 60, width - 80, 220
    for place, text in chart.y.marks():
        level = top + height * (1 - place)
        pen.line([(left, level), (left + width, level)], RULE, 2)
        pen.text((left - 14, level), text, FAINT, small, anchor="rm")
    for place, text in chart.x.marks():
        pen.text((left + width * place, top + height + 14), text, FAINT, small, anchor="mt")
    pen.text((left + width / 2, top + height + 48), chart.x.label, FAINT, small, anchor="mt")
    for series, colour in zip(chart.series, cycle(LINES)):
        if points := chart.points(series, left, top, width, height):
            if not chart.legend:
                pen.polygon(points, FILL)
            pen.line(points[1:-1], colour, 4, joint="curve")
            if chart.legend:
                x, y = min(points, key=lambda point: point[1])
                pen.text((x, y - 6), series.name, colour, _font(20), anchor="ld" if x < left + width / 2 else "rd")
    if chart.threshold:
        level = top + height * (1 - float(chart.y.place(chart.threshold[0])))
        for x in range(int(left), int(left + width), 20):
            pen.line([(x, level), (x + 10, level)], FAINT, 2)
        pen.text((left + 10, level - 8), chart.threshold[1], FAINT, _font(20), anchor="ls")

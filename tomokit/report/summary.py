"""summary.png: the image, the verdict and two charts at a glance."""

from pathlib import Path

from PIL import Image, ImageDraw

from tomokit.report import contents
from tomokit.report.chart import Chart
from tomokit.result import Result
from tomokit.storage.atomic import atomic_write

# Pillow does not smooth lines, so all is drawn at twice the size and reduced. Lengths here are before reducing.
WIDTH, HEIGHT, MARGIN = 2080, 1040, 48

PAPER, INK, FAINT, RULE, LINE, FILL = "#ffffff", "#1c2330", "#5d6878", "#e1e5eb", "#2563b8", "#dee8f4"
VERDICT_COLOURS = {"reliable": "#18794e", "doubtful": "#a35a00", "failed": "#c62a2f"}


def write_summary(path: str | Path, result: Result) -> None:
    """Write the picture as PNG."""
    sheet = Image.new("RGB", (WIDTH, HEIGHT), PAPER)
    sheet.paste(contents.grey(result.image).resize((HEIGHT, HEIGHT), Image.Resampling.BICUBIC))
    pen = ImageDraw.Draw(sheet)
    left = HEIGHT + MARGIN
    width = WIDTH - MARGIN - left

    pen.text((left, 36), result.verdict.capitalize(), VERDICT_COLOURS[result.verdict], font_size=68)
    for column, (name, value) in enumerate(contents.facts(result).items()):
        corner = left + width * (0, 0.2, 0.52, 0.77)[column]
        pen.text((corner, 140), name, FAINT, font_size=24)
        pen.text((corner, 172), value, INK, font_size=32)
    _draw_chart(pen, contents.pmf_chart(result), left, 262, width)
    _draw_chart(pen, contents.frc_chart(result), left, 652, width)

    with atomic_write(path) as temporary:
        sheet.reduce(2).save(temporary, "PNG")


def _draw_chart(pen: ImageDraw.ImageDraw, chart: Chart, left: float, top: float, width: float) -> None:
    """Draw a chart of areas."""
    pen.text((left, top + 28), chart.title, INK, anchor="ls", font_size=30)
    pen.text((left + width, top + 28), chart.y.label, FAINT, anchor="rs", font_size=24)
    left, top, width, height = left + 60, top + 60, width - 80, 220
    for place, text in chart.y.marks():
        level = top + height * (1 - place)
        pen.line([(left, level), (left + width, level)], RULE, 2)
        pen.text((left - 14, level), text, FAINT, anchor="rm", font_size=24)
    for place, text in chart.x.marks():
        pen.text((left + width * place, top + height + 14), text, FAINT, anchor="mt", font_size=24)
    pen.text((left + width / 2, top + height + 48), chart.x.label, FAINT, anchor="mt", font_size=24)
    for series in chart.series:
        if points := chart.points(series, left, top, width, height):
            pen.polygon(points, FILL)
            pen.line(points[1:-1], LINE, 4, joint="curve")

import base64
import io
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import tomokit
from tomokit.report import write_report, write_summary
from tomokit.report.chart import Axis
from tomokit.report.scale import Scale
from tomokit.report.sections import orthogonal_sections

FIRST_RELEASE = Path(__file__).parents[1] / "promises/0.1.0/finished"


def decoded(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))), float)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def pictures(self):
        return [decoded(attributes["src"]) for tag, attributes in self.elements if tag == "img"]


@pytest.fixture
def report(tmp_path):
    def write(result, prepared=None, settings=None, title="scan.h5"):
        write_report(tmp_path / "report.html", result, prepared, settings or {}, title)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write


@pytest.fixture(params=["report", "card"])
def view(request, report):
    """The report, or the card that a notebook shows."""
    return report if request.param == "report" else lambda result: Page(result._repr_html_())


def test_the_page_holds_the_image_and_a_sinogram_that_sorting_makes_smooth(report, result, prepared):
    page = report(result, prepared, {"solver": {"starts": 12}})
    image, as_given, as_sorted = page.pictures()
    assert np.corrcoef(image.ravel(), result.image.ravel())[0, 1] > 0.999
    assert np.abs(np.diff(as_sorted)).mean() < 0.1 * np.abs(np.diff(as_given)).mean()
    for words in (
        "Doubtful",
        "Try more.",
        "299 of 300",
        "Residuals",
        "threshold 0.143",
        "Convergence",
        "solver.starts",
    ):
        assert words in page.text


def test_markup_in_names_stays_text_and_nothing_is_fetched(report, marked_up, markup):
    page, card = report(marked_up, None, {markup: {"key": markup}}, markup + "\udcff"), Page(marked_up._repr_html_())
    assert (page.text.count(markup), card.text.count(markup)) == (20, 13)
    for tag, attributes in page.elements + card.elements:
        assert tag not in ("b", "link") and "href" not in attributes
        assert attributes.get("src", "data:").startswith("data:")


def test_a_failed_result_with_nothing_measured_is_still_shown(tmp_path, view, result):
    nothing = np.full(300, np.nan)
    result = replace(result, verdict="failed", image=0 * result.image, angles=nothing, residuals=nothing, history=())
    result = replace(result, angle_uncertainty=nothing, frc=np.empty(0), frc_frequencies=np.empty(0), resolution=np.inf)
    write_summary(tmp_path / "summary.png", result)
    page = view(result)
    assert "Failed" in page.text and "failed" in repr(result)
    assert not any("nan" in attributes.get("d", "") for _, attributes in page.elements)


def test_all_that_a_filament_has_is_shown(view, filament):
    page = view(filament)
    first, second, data, model, *_ = page.pictures()
    assert second.sum() / first.sum() == pytest.approx(0.5, abs=0.05) == model.sum() / data.sum()
    words = ["3-fold", "720 Å", "5.8 Å", "Object 1: 25%", "Pairs", "Measured and modelled.", "Twist", "cost", "4.75"]
    assert [each for each in words if each not in page.text] == []


def test_a_result_of_the_first_release_is_shown(view):
    result = tomokit.load_result(FIRST_RELEASE)
    assert "18 slices of 12 × 12 pixels of 2 µm" in view(result).text
    assert (result.beam, result.noise, result.hardening) == ("parallel", "white", 0)


@pytest.mark.parametrize(
    ("pixel_size", "unit", "resolution", "frequency"),
    [
        (2.0, "detector pixel", "2.9 pixels", "cycles per pixel"),
        (5e-4, "m", "1.45 mm", "cycles per mm"),
        (2e-6, "m", "5.8 µm", "cycles per µm"),
        (1e-8, "m", "29 nm", "cycles per nm"),
        (1e-10, "m", "2.9 Å", "cycles per Å"),
    ],
)
def test_the_resolution_has_one_unit(report, result, pixel_size, unit, resolution, frequency):
    result = replace(result, pixel_size=pixel_size, pixel_unit=unit)
    text = report(result).text
    assert text.count(resolution) == 2 and frequency in text and resolution in repr(result)


@given(st.floats(1e-11, 1e-2), st.integers(4, 5000))
@settings(deadline=None, derandomize=True, database=None, max_examples=40)
def test_a_scale_bar_is_as_long_as_it_says(result, pixel_size, width):
    share, label = Scale.of(replace(result, pixel_size=pixel_size, pixel_unit="m")).bar(width)
    number, unit = label.split()
    metres = float(number) * {"mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}[unit]
    assert metres / (width * pixel_size) == pytest.approx(share) and 0.1 < share < 0.31


def test_a_large_noisy_volume_is_read_by_slices_and_shown_at_a_bounded_size():
    noise = np.random.default_rng(0).standard_normal((400, 400), np.float32)

    class Volume:
        shape = (500, 400, 400)

        def __getitem__(self, index):
            return np.roll(noise, 37 * int(index), 1)

    views, _ = orthogonal_sections(Volume(), 1.0)
    assert sum(len(address) for view in views for address in view.addresses) < 4e6
    assert [(view.places[0], view.places[-1]) for view in views] == [(0, 499), (0, 399), (0, 399)]
    assert min(len(view.places) for view in views) >= 9


def test_the_summary_shows_the_image(tmp_path, result):
    write_summary(tmp_path / "summary.png", result)
    sheet = Image.open(tmp_path / "summary.png")
    shown = np.asarray(sheet.crop((0, 0, sheet.height, sheet.height)).convert("L").resize((48, 48)))
    above_the_bars = slice(0, 42)
    assert np.corrcoef(shown[above_the_bars].ravel(), result.image[above_the_bars].ravel())[0, 1] > 0.99


@settings(deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(width=32)), st.booleans())
def test_an_axis_holds_any_values_with_a_few_distinct_ticks(values, from_zero):
    axis = Axis.covering("", values, from_zero)
    finite = np.array(values)[np.isfinite(values)]
    slack = 1e-9 * (axis.ticks[-1] - axis.ticks[0])
    assert np.all((axis.ticks[0] - slack <= finite) & (finite <= axis.ticks[-1] + slack))
    assert 2 <= len({text for _, text in axis.marks()}) == len(axis.ticks) <= 8

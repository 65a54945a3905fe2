import base64
import io
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tomokit import Exhibit, Finding
from tomokit.preparation.prepared import Prepared
from tomokit.report import write_report, write_summary
from tomokit.report.chart import Axis
from tomokit.result import Result
from tomokit.simulation import simulate

MARKUP = "<b id=\"intruder\">a & 'b'</b>{{ 7 * 7 }}"


def example(size=48, count=300, snr=None):
    """A result that is the truth, with its first projection left out."""
    scan, truth = simulate("demo", size=size, count=count, snr=snr, turn="full")
    rng, frequencies = np.random.default_rng(0), np.linspace(0, 0.5, 30)
    dropped = np.r_[np.nan, np.ones(count - 1)]
    result = Result(
        image=truth.image,
        angles=truth.angles * dropped,
        pmf=truth.pmf,
        verdict="doubtful",
        findings=(Finding("doubtful", "Starts disagree.", "Try more."), Finding("reliable", "The fit is good.")),
        solver="march",
        sigma=scan.sigma,
        pixel_size=1.0,
        pixel_unit="detector pixel",
        angle_uncertainty=rng.uniform(0.01, 0.02, count) * dropped,
        residuals=rng.normal(1, 0.07, count) * dropped,
        frc_frequencies=frequencies,
        frc=1 / (1 + (frequencies / 0.35) ** 8),
        resolution=2.9,
        left_out={0: "blank"},
        notes=("Read as line integrals.",),
        history=tuple((step / 10, f"stage {step // 10}", 1e4 / (1 + step) ** 2) for step in range(50)),
    )
    prepared = Prepared(
        layers=scan.frames[1:],
        sigma=scan.sigma,
        step=1.0,
        offsets=None,
        shifts="none",
        line_integrals=scan.frames[1:],
        full_sigma=scan.sigma,
        size=size,
        kept=np.arange(1, count),
        left_out={0: "blank"},
        decisions=(),
        recorded_angles=None,
        pixel_size=None,
    )
    return result, prepared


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
        sources = [attributes["src"] for tag, attributes in self.elements if tag == "img"]
        contents = [base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in sources]
        return [np.asarray(Image.open(io.BytesIO(content)), float) for content in contents]


def report(folder, result, prepared, settings=None, title="scan.h5"):
    write_report(folder / "report.html", result, prepared, settings or {}, title)
    return (folder / "report.html").read_text(encoding="utf-8")


def report_with_markup(folder):
    result, prepared = example()
    result = replace(
        result,
        solver=MARKUP,
        findings=(Finding("failed", MARKUP, MARKUP),),
        notes=(MARKUP,),
        left_out={0: MARKUP},
        history=((0.0, MARKUP, 1.0),),
    )
    return report(folder, result, prepared, {MARKUP: {"key": MARKUP}}, MARKUP + "\udcff")


def test_the_page_holds_the_image_and_a_sinogram_that_sorting_makes_smooth(tmp_path):
    result, prepared = example()
    page = Page(report(tmp_path, result, prepared, {"solver": {"starts": 12}}))
    image, as_given, as_sorted = page.pictures()
    assert np.corrcoef(image.ravel(), result.image.ravel())[0, 1] > 0.999
    assert np.abs(np.diff(as_sorted)).mean() < 0.1 * np.abs(np.diff(as_given)).mean()
    for words in ("Doubtful", "Try more.", "299 of 300", "Residuals", "Fourier ring", "Convergence", "solver.starts"):
        assert words in page.text


def test_markup_in_names_stays_text_and_nothing_is_fetched(tmp_path):
    page = Page(report_with_markup(tmp_path))
    assert page.text.count(MARKUP) == 11
    for tag, attributes in page.elements:
        assert tag not in ("b", "script", "link") and "href" not in attributes
        assert attributes.get("src", "data:").startswith("data:")


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_browser_shows_markup_in_names_as_text(tmp_path):
    report_with_markup(tmp_path)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), "--disable-sync", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium will not start as root without it.
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "report.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout)
    assert page.text.count(MARKUP) == 11
    assert [tag for tag, _ in page.elements].count("svg") == 5


def test_a_failed_result_with_nothing_measured_is_still_shown(tmp_path):
    result, prepared = example()
    nothing = np.full(300, np.nan)
    result = replace(result, verdict="failed", image=0 * result.image, angles=nothing, residuals=nothing, history=())
    result = replace(result, angle_uncertainty=nothing, frc=np.empty(0), frc_frequencies=np.empty(0), resolution=np.inf)
    write_summary(tmp_path / "summary.png", result)
    page = Page(report(tmp_path, result, prepared))
    assert "Failed" in page.text
    assert not any("nan" in attributes.get("d", "") for _, attributes in page.elements)


def test_a_stack_shows_slices_and_shifts(tmp_path):
    result, prepared = example()
    result = replace(result, volume=result.image * np.linspace(0, 1, 20)[:, None, None], shifts=np.ones(300))
    page = Page(report(tmp_path, result, prepared))
    assert np.all(np.diff([picture.mean() for picture in page.pictures()[1:7]]) > 0)
    assert "Shifts" in page.text


def test_exhibits_are_shown_on_one_grey_scale_without_the_prepared_data(tmp_path):
    result, _ = example()
    pair = Exhibit("Pairs", "Measured and modelled.", np.stack([result.image, result.image / 2]), ("data", "model"))
    curve = Exhibit("Twist", "Lower is better.", np.array([[500, 600, 700], [3, 1, 2]]), ("crossover", "cost"))
    page = Page(report(tmp_path, replace(result, exhibits=(pair, curve)), None))
    data, model = page.pictures()[-2:]
    assert model.sum() / data.sum() == pytest.approx(0.5, abs=0.05)
    for words in ("Pairs", "Measured and modelled.", "Twist", "Lower is better.", "crossover", "cost"):
        assert words in page.text


def test_the_summary_shows_the_image(tmp_path):
    result, _ = example()
    write_summary(tmp_path / "summary.png", result)
    sheet = Image.open(tmp_path / "summary.png")
    shown = sheet.crop((0, 0, sheet.height, sheet.height)).convert("L").resize((48, 48))
    assert np.corrcoef(np.ravel(shown), result.image.ravel())[0, 1] > 0.99


@settings(deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(width=32)), st.booleans())
def test_an_axis_holds_any_values_with_a_few_distinct_ticks(values, from_zero):
    axis = Axis.covering("", values, from_zero)
    finite = np.array(values)[np.isfinite(values)]
    slack = 1e-9 * (axis.ticks[-1] - axis.ticks[0])
    assert np.all((axis.ticks[0] - slack <= finite) & (finite <= axis.ticks[-1] + slack))
    assert 2 <= len({text for _, text in axis.marks()}) == len(axis.ticks) <= 8

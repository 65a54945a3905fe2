"""The report in Chromium."""

import io
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

from tomokit.report import write_report

PHONE, DESKTOP = 320, 1280


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's report, and afterwards checks that the browser had no complaint and fetched nothing."""
    path, complaints, requests = tmp_path / "report.html", [], []
    page = browser.new_page()
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(result, width, prepared=None, title="scan.h5"):
        write_report(path, result, prepared, {"run": {"input": "/a/path" + "/without_any_space" * 8}}, title)
        page.set_viewport_size({"width": width, "height": 700})
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert complaints == [] and set(requests) == {path.as_uri()}


def brightest(picture):
    """Where the bright part of a visible picture lies on the screen, as shares of its height and width."""
    values = np.asarray(Image.open(io.BytesIO(picture.screenshot())).convert("L"))
    places = np.argwhere(values[4:-4, 4:-4] > 128) + 4.5
    return places.mean(0) / values.shape if len(places) else None


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_sliders_lead_to_a_voxel_in_all_three_views(show, stack, width):
    page = show(stack, width)
    views = {
        "Slice": (4, (10.5 / 48, 30.5 / 48)),
        "Row": (10, (4.5 / 20, 30.5 / 48)),
        "Column": (30, (4.5 / 20, 10.5 / 48)),
    }
    for name, (place, expected) in views.items():
        figure = page.locator(".sections figure", has_text=name)
        picture, slider = figure.locator("img:visible"), figure.get_by_role("slider")
        slider.fill(str(place - 1))
        assert brightest(picture) is None
        slider.press("ArrowRight")
        assert figure.locator("h3").inner_text() == f"{name} {place}"
        np.testing.assert_allclose(brightest(picture), expected, atol=0.015)

        box, bar = picture.bounding_box(), figure.locator(".scale-bar")
        assert box["height"] / box["width"] == pytest.approx(1 if name == "Slice" else 60 / 96, abs=0.01)
        assert bar.inner_text() == "20 µm"
        assert bar.locator("span").bounding_box()["width"] / box["width"] == pytest.approx(20 / 96, abs=0.005)


def test_nothing_overflows_a_phone_and_pairs_stay_side_by_side(show, filament, stack, prepared):
    page = show(replace(filament, volume=stack.volume), PHONE, prepared, "a_long_name" * 9)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE
    tops = page.locator(".pairs img").evaluate_all("all => all.map(each => each.getBoundingClientRect().top)")
    assert len(tops) == 8 and tops[::2] == tops[1::2]


def test_markup_in_names_is_shown_as_text(show, marked_up, markup):
    page = show(marked_up, DESKTOP, title=markup)
    assert page.locator("h1").inner_text() == markup == page.locator("li").inner_text()
    assert page.locator("#intruder").count() == 0 and page.locator("script").count() == 1

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from tomokit import InputError


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_image_is_drawn_on_the_axes_given_and_no_figure_is_opened(result, ax):
    before = plt.get_fignums()
    assert result.plot(ax=ax) is ax and plt.get_fignums() == before
    np.testing.assert_array_equal(ax.images[0].get_array(), result.image)
    assert ax.get_title() == "Doubtful, resolution 2.9 pixels"
    assert ax.artists[0].txt_label.get_text() == "10 pixels"


def test_without_axes_a_figure_shows_all_objects(filament):
    ax = filament.plot()
    plt.close(ax.figure)
    assert [text.get_text() for text in ax.texts] == ["Object 0: 75%", "Object 1: 25%"]
    np.testing.assert_array_equal(ax.images[0].get_array()[:, -48:], filament.images[1])
    assert "symmetry 3-fold, crossover 720 Å" in ax.get_title()


def test_the_frc_is_in_physical_units_with_its_threshold(stack, ax):
    curve, threshold = stack.plot("frc", ax=ax).lines
    assert ax.get_xlabel() == "cycles per µm" and curve.get_xdata()[-1] == pytest.approx(0.25)
    assert threshold.get_ydata()[0] == 1 / 7


@pytest.mark.parametrize("kind", ["pmf", "residuals", "angle_uncertainty", "history", "angles", "shifts", "Twist"])
def test_every_chart_holds_its_points(filament, stack, ax, kind):
    replace(filament, volume=stack.volume, shifts=stack.shifts).plot(kind, ax=ax)
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    points = points[np.isfinite(points).all(1)]
    assert len(points) >= 3 and (ax.viewLim.min <= points).all() and (points <= ax.viewLim.max).all()


def test_magnifications_are_drawn_in_per_cent(result, ax):
    (dots,) = replace(result, magnifications=np.full(len(result.angles), 1.03)).plot("magnifications", ax=ax).lines
    np.testing.assert_allclose(dots.get_ydata(), 3)


def test_an_exhibit_keeps_its_pairs_side_by_side(filament, ax):
    tops = [text.xy[1] for text in filament.plot("Pairs", ax=ax).texts]
    assert len(tops) == 8 and tops[::2] == tops[1::2] and len(set(tops)) > 1


def test_a_wrong_kind_names_the_right_ones(filament, ax):
    with pytest.raises(InputError, match=r"Did you mean 'residuals'.*Twist"):
        filament.plot("residual")
    with pytest.raises(InputError, match="ax="):
        filament.plot(ax)

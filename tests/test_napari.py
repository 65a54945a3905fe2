"""The napari plugin, found through its manifest and used without a screen."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tomokit
from tomokit.storage.ome_zarr import write_ome_zarr

FIRST_RELEASE = Path(__file__).parent / "promises/0.1.0"
PATIENCE_SECONDS = 120


@pytest.fixture(scope="module")
def application(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QT_QPA_PLATFORM", "offscreen")
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        from npe2 import PluginManager
        from qtpy.QtWidgets import QApplication

        PluginManager.instance().discover()
        yield QApplication.instance() or QApplication([])


@pytest.fixture
def viewer(application):
    from napari.components import ViewerModel

    return ViewerModel()


@pytest.fixture
def widget(viewer):
    from npe2 import PluginManager

    (contribution,) = PluginManager.instance().get_manifest("tomokit").contributions.widgets
    return contribution.get_callable()(viewer)


@pytest.fixture
def wait_until(application):
    """Keeps the window's thread at work until something holds."""

    def wait(condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline
            application.processEvents()
            time.sleep(0.005)

    return wait


@pytest.fixture
def stored():
    return tomokit.load_result(FIRST_RELEASE / "finished")


@pytest.mark.parametrize("largest_loaded", [10**6, 0], ids=["in memory", "on disk"])
def test_a_folder_opens_with_its_physical_scale(viewer, stored, tmp_path, monkeypatch, largest_loaded):
    monkeypatch.setattr("tomokit.napari.layers.LARGEST_LOADED", largest_loaded)
    replace(stored, slice_spacing=3e-6).save(tmp_path / "bone")
    (layer,) = viewer.open(tmp_path / "bone", plugin="tomokit")
    assert layer.name == f"bone: {stored.verdict}" and isinstance(layer.data, np.ndarray) == bool(largest_loaded)
    assert [(step * unit).m_as("µm") for step, unit in zip(layer.scale, layer.units, strict=True)] == pytest.approx(
        [3, 2, 2]
    )
    np.testing.assert_array_equal(layer.data, stored.volume[:])


def test_objects_and_exhibits_become_layers_and_the_widget_describes_them(viewer, widget, stored, tmp_path):
    images = np.stack([stored.image, stored.image.T])
    pairs = tomokit.Exhibit("Pairs", "", images, ("data", "model"))
    filament = replace(stored, volume=None, slice_spacing=None, pixel_size=1.5e-10, symmetry=2, crossover=7e-8)
    filament = replace(filament, images=images, classes=np.arange(24) % 4 // 3, exhibits=(pairs,), verdict="doubtful")
    replace(filament, details={"gains": np.ones(2)}).save(tmp_path / "tau")
    exhibit, second, first = viewer.open(tmp_path / "tau/result.h5", plugin="tomokit")
    assert first.name == "Object 0: 75%, tau: doubtful, symmetry 2-fold, crossover 700 Å"
    assert (first.scale[0] * first.units[0]).m_as("m") == pytest.approx(1.5e-10)
    assert [layer.visible for layer in (first, second, exhibit)] == [True, False, False]
    np.testing.assert_array_equal(second.data, images[1])
    np.testing.assert_array_equal(exhibit.data[:, -12:], images[1])
    assert "Objects: 2 (75%, 25%)" in widget.status.text() and "Pairs; gains" in widget.status.text()
    assert not widget.button.isEnabled()


def test_what_is_no_result_is_left_to_other_readers(tmp_path):
    from tomokit.napari.reader import get_reader

    (tmp_path / "text.h5").write_text("no HDF5")
    others = tmp_path, tmp_path / "text.h5", FIRST_RELEASE / "dataset.h5", FIRST_RELEASE / "unfinished"
    assert [get_reader(str(path)) for path in others] == [None] * 4


@pytest.mark.parametrize(("units", "expected"), [(None, "detector pixel"), (("pixel", "µm"), "m")])
def test_the_widget_reconstructs_a_layer(viewer, widget, wait_until, tmp_path, units, expected):
    scan, truth = tomokit.simulate("molecule", size=24, count=90)
    np.savetxt(angles := tmp_path / "my angles.txt", np.degrees(truth.angles), header="degrees")
    viewer.add_image(scan.frames[:, 0], scale=(1, 5), units=units).name = "renamed"
    widget.options.setText(f"solver=fbp assess=false 'angles={angles}'")
    widget.output.setText(str(tmp_path / "out"))
    widget.button.click()
    wait_until(lambda: widget.button.text() == "Reconstruct")
    assert widget.status.text().startswith("Verdict: doubtful")
    layer = viewer.layers["renamed: doubtful"]
    assert np.corrcoef(layer.data.ravel(), truth.image.ravel())[0, 1] > 0.95
    assert tomokit.load_result(tmp_path / "out").pixel_unit == expected
    assert list(layer.scale) == pytest.approx([5, 5] if units else [1, 1])


@pytest.mark.parametrize("by_closing", [False, True], ids=["button", "closing napari"])
def test_the_window_answers_during_a_run_and_can_stop_it(viewer, widget, wait_until, monkeypatch, by_closing):
    from napari.qt.threading import WorkerBase

    def solve(problem, settings, start, monitor, workers):
        for _ in range(200 * PATIENCE_SECONDS):
            monitor.progress(0.4, "searching")
            time.sleep(0.01)

    monkeypatch.setattr("tomokit.solving.following.solve", solve)
    viewer.add_image(tomokit.simulate("molecule", size=24, count=90).scan.frames[:, 0])
    widget.button.click()
    wait_until(lambda: widget.status.text() == "searching")
    assert widget.bar.value() == 40 and widget.button.text() == "Stop"
    if by_closing:
        WorkerBase.await_workers(1000 * PATIENCE_SECONDS)
    else:
        widget.button.click()
    wait_until(lambda: widget.button.text() == "Reconstruct")
    assert widget.status.text() == "Stopped." and len(viewer.layers) == 1


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [((40, 40), "seed", "KEY=VALUE"), ((40, 40), "solver=mach", "Did you mean 'march'?"), ((40, 40, 3), "", "colour")],
)
def test_a_mistake_is_shown_in_the_widget(viewer, widget, wait_until, shape, options, message):
    viewer.add_image(np.ones(shape, np.uint8))
    widget.options.setText(options)
    widget.button.click()
    wait_until(lambda: widget.button.text() == "Reconstruct")
    assert message in widget.status.text()


@pytest.mark.parametrize("side", [12, 80])
def test_an_ome_zarr_opens_with_its_levels_and_its_voxel_size(side, viewer, stored, tmp_path):
    volume = np.random.default_rng(0).random((6, side, side), "f4")
    write_ome_zarr(tmp_path / "volume.ome.zarr", replace(stored, volume=volume))
    (layer,) = viewer.open(tmp_path / "volume.ome.zarr", plugin="tomokit")
    assert layer.multiscale == (side == 80) and str(layer.units[0]) == "micrometer"
    np.testing.assert_array_equal(layer.data[0] if layer.multiscale else layer.data, volume)
    np.testing.assert_allclose(layer.scale, 2)

"""The widget that reconstructs a layer, in a thread of its own."""

import shlex
from collections.abc import Callable
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image
from napari.qt.threading import create_worker
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFormLayout,
    QLabel,
    QLineEdit,
    QProgressBar,
    QPushButton,
    QWidget,
)
from torch import Tensor

from tomokit.errors import InputError
from tomokit.interfaces import Monitor
from tomokit.napari.layers import RESULT_KEY, layer_scan, result_layers
from tomokit.pipeline import reconstruct
from tomokit.report.facts import extent, facts, object_facts
from tomokit.result import Result


class _Stopped(BaseException):
    """Unwinds a run as Ctrl-C would, past any handler of ordinary errors."""


class _Relay(Monitor):
    """Hands the progress to the window's thread, and ends the run once `is_stopped`."""

    def __init__(self, emit: Callable[[int, str], None], is_stopped: Callable[[], bool]) -> None:
        self._emit, self._is_stopped, self._last = emit, is_stopped, (-1, "")

    def progress(
        self, fraction: float, stage: str, objective: Tensor | None = None, image: Callable[[], Tensor] | None = None
    ) -> None:
        if self._is_stopped():
            raise _Stopped
        if (report := (round(100 * fraction), stage)) != self._last:
            self._last = report
            self._emit(*report)


class ReconstructionWidget(QWidget):
    """Finds the angles of an image layer's projections, and adds the result as new layers."""

    progressed = Signal(int, str)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._worker: Any = None
        self.layer, self.filament = QComboBox(), QCheckBox("Class averages of a filament")
        self.options = QLineEdit(placeholderText="KEY=VALUE …", toolTip="What `tomokit run --set` takes.")
        self.output = QLineEdit(placeholderText="none", toolTip="A folder for the result and its report.")
        self.button, self.bar, self.status = QPushButton("Reconstruct"), QProgressBar(), QLabel(wordWrap=True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        form = QFormLayout(self)
        for label, field in (("Projections", self.layer), ("Options", self.options), ("Save in", self.output)):
            form.addRow(label, field)
        for field in (self.filament, self.button, self.bar, self.status):
            form.addRow(field)
        self.bar.hide()

        self.button.clicked.connect(self._start_or_stop)
        self.progressed.connect(self._show_progress)
        layers = napari_viewer.layers
        for event in (layers.events.inserted, layers.events.removed, layers.events.renamed):
            event.connect(self._list_layers)
        layers.selection.events.active.connect(self._describe_selection)
        self._list_layers()
        self._describe_selection()

    def _list_layers(self) -> None:
        chosen = self.layer.currentText()
        inputs = [each for each in self._viewer.layers if isinstance(each, Image) and RESULT_KEY not in each.metadata]
        self.layer.clear()
        self.layer.addItems([each.name for each in inputs])
        self.layer.setCurrentText(chosen)
        self.button.setEnabled(self._worker is not None or bool(inputs))

    def _describe_selection(self) -> None:
        layer = self._viewer.layers.selection.active
        if self._worker is None and layer is not None and RESULT_KEY in layer.metadata:
            self.status.setText(_description(layer.metadata[RESULT_KEY]))

    def _start_or_stop(self) -> None:
        if self._worker is not None:
            self._worker.quit()
            self.button.setText("Stopping…")
            return
        self._input = self._viewer.layers[self.layer.currentText()]
        arguments = {"filament": self.filament.isChecked(), "output": self.output.text().strip() or None}
        # napari raises the same flag when it closes, and then waits for the thread.
        arguments["monitor"] = _Relay(self.progressed.emit, lambda: worker.abort_requested)
        slots = {"returned": self._add_result, "errored": self._show_error, "finished": self._reset}
        worker = create_worker(_run, self._input, self.options.text(), arguments, _connect=slots, _start_thread=False)
        self._worker = worker
        self.button.setText("Stop")
        self.bar.show()
        self._show_progress(0, "reading")
        worker.start()

    def _show_progress(self, percent: int, stage: str) -> None:
        self.bar.setValue(percent)
        self.status.setText(stage)

    def _add_result(self, result: Result) -> None:
        self._input.visible = False
        for data, settings, _ in result_layers(result, self._input.name):
            self._viewer.add_image(data, **settings)
        self.status.setText(_description(result))

    def _show_error(self, error: Exception) -> None:
        self.status.setText(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")

    def _reset(self) -> None:
        if self._worker.abort_requested:
            self.status.setText("Stopped.")
        self._worker = None
        self.bar.hide()
        self.button.setText("Reconstruct")
        self._list_layers()


def _run(layer: Image, options: str, arguments: dict[str, Any]) -> Result | None:
    """The result, or None if the run was stopped. A stopped worker hands neither on."""
    try:
        return reconstruct(layer_scan(layer), options=_parsed(options), progress=False, **arguments)
    except _Stopped:
        return None


def _parsed(options: str) -> dict[str, str]:
    words = shlex.shlex(options, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""  # A path may hold \ and #.
    try:
        return dict(word.split("=", 1) for word in words)
    except ValueError:
        raise InputError(f"Options must be KEY=VALUE, with spaces between them, not {options!r}.") from None


def _description(result: Result) -> str:
    lines = [f"Verdict: {result.verdict}", f"Size: {extent(result)}"]
    lines += [f"{name}: {value}" for name, value in (facts(result) | object_facts(result)).items()]
    others = [*(exhibit.title for exhibit in result.exhibits), *result.details]
    lines += [f"Also in the result: {'; '.join(others)}"] * bool(others)
    return "\n\n".join(["\n".join(lines), *(f"{each.reason} {each.advice}".rstrip() for each in result.findings)])

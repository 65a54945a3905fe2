"""The example notebook, in a real kernel."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "examples/first_reconstruction.ipynb"


class Client(NotebookClient):
    """Keeps what was shown only for a while."""

    updates = ()

    def process_message(self, message, cell, cell_index):
        if message["msg_type"] == "update_display_data":
            self.updates += (message["content"]["data"]["text/html"],)
        return super().process_message(message, cell, cell_index)


def test_the_notebook_runs_and_shows_a_bar_a_card_and_plots(tmp_path, monkeypatch, seed):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.reads(NOTEBOOK.read_text(encoding="utf-8").replace("rng(0)", f"rng({seed})"), 4)
    client = Client(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]

    assert "<progress" in client.updates[0] and client.updates[-1] == ""
    (card,) = (data for data in shown if "<img" in data.get("text/html", ""))
    assert len(card["text/plain"]) < 200 and len(card["text/html"]) < 20_000
    assert sum("image/png" in data for data in shown) == 3
    (printed,) = (output.text for output in outputs if output.get("name") == "stdout")
    assert float(printed.split()[-1]) > 0.95
    assert (tmp_path / "runs/first/report.html").exists()

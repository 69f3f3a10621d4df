"""The tutorial runs from top to bottom, offline, in a real kernel."""

import ast
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.ipynb"


def test_the_tutorial_goes_from_data_to_a_submission(tmp_path):
    notebook = nbformat.read(TUTORIAL, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output["data"]
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if output["output_type"] == "execute_result"
    ]
    assert any("image/png" in data for data in shown)
    assert any("tutorial-network on aerosol-optics-lw" in d.get("text/html", "") for d in shown)
    status, on_the_server, here = ast.literal_eval(shown[-1]["text/plain"])
    assert status == "scored" and on_the_server == pytest.approx(here, rel=1e-6)
    assert here < 0.03

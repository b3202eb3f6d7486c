"""The notebook `docs/tutorial.ipynb` runs from top to bottom."""

import pytest
from support import ROOT


@pytest.mark.slow
def test_tutorial_runs_with_tidy_progress_bars(monkeypatch):
    import nbclient  # the Docker images collect these tests, and have no notebook tools
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    nbclient.execute(notebook, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    text = "".join(output.get("data", {}).get("text/plain", "") for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert kinds.count("image/png") == 3
    assert kinds.count("application/vnd.jupyter.widget-view+json") == 4
    for words in "status   converged", "1 equilibrium", "2 closed orbits", "2 attractors":
        assert words in text

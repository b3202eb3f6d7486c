"""What every kind of result can do: be an array, a file, a picture, a page and a command."""

import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from support import ROOT, rows, solved

import torchinvset as tis
from torchinvset import systems
from torchinvset.analysis.basins.classification import Fates
from torchinvset.cli import main

NAMES = ["$x_{", "<img src=x onerror=document.title='markup'>"]
HENON = systems.HenonClassic()
BOX, DISK = tis.Box(HENON.box, names=NAMES), tis.Box([(0.5, 1.5), (-1, 1)], names=NAMES)
RING = tis.Box([(-1.5, 1.5)] * 2, names=NAMES)
JOBS = {
    "cloud": lambda: tis.invariant_set(tis.Flow(systems.Radial().field), RING, 100, progress=False),
    "covering": lambda: tis.cover(HENON, BOX, 5),
    "morse": lambda: tis.morse_graph(HENON, BOX, 6),
    "periodic": lambda: tis.periodic_points(HENON, BOX, 2, progress=False),
    "equilibria": lambda: tis.equilibria(systems.Radial(), RING, progress=False),
    "no equilibria": lambda: tis.equilibria(systems.Radial(), DISK, progress=False),
    "orbits": lambda: tis.periodic_orbits(systems.Radial(), RING, 7, progress=False),
    "no orbits": lambda: tis.periodic_orbits(systems.Radial(), DISK, 7, progress=False),
    "measure": lambda: tis.natural_measure(HENON, BOX, 50, progress=False),
    "no measure": lambda: tis.natural_measure(lambda x: x + 9, BOX, progress=False),
    "manifold": lambda: tis.manifold(HENON, BOX, [0.631, 0.189], "unstable", 50, progress=False),
    "basins": lambda: tis.basins(HENON, BOX, 10, progress=False),
    "no basins": lambda: tis.basins(systems.Horseshoe(), BOX, 10, progress=False),
}


@cache
def answer(kind):
    return JOBS[kind]()


@pytest.mark.parametrize("kind", JOBS)
def test_each_kind_is_an_array_a_file_and_a_picture(kind):
    (found := answer(kind)).save("a.npz")
    again = tis.load("a.npz")
    assert (type(again), repr(again), again.box.names) == (type(found), repr(found), (*NAMES,))
    assert (again.status, again.message) == (found.status, found.message)
    for name, value in vars(found).items():
        if isinstance(value, torch.Tensor) and name[0] != "_":
            np.testing.assert_array_equal(getattr(again, name), value)
    assert np.array_equal(np.asarray(again), found.points)
    found.save("a.mat")
    found.save("a.csv")
    assert len(Path("a.csv").read_text().splitlines()) == len(found.points) + 1
    assert loadmat("a.mat")["points"].size == found.points.numel()
    ax = again.plot(axes="pca" if kind == "cloud" else None, overlay=answer("equilibria"))
    ax.figure.canvas.draw()
    assert "repelling equilibrium" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert again.plot_interactive(overlay=answer("equilibria")).data


def test_the_tables_of_the_first_release_load():
    cells, graph, cycles = (
        tis.load(ROOT / f"tests/data/{kind}-v1.npz") for kind in ("covering", "morse", "periodic")
    )
    assert len(cells) == 56 and cells.contains(solved("henon")).all()
    assert not cells.contains(rows([-1.9, 1.9], [0, 0.01])).all()
    assert graph.edges == [(1, 0)] and graph.labels(rows([0.99], [0.01], [0.5])).tolist() == [
        0,
        1,
        -1,
    ]
    assert sorted(cycles.periods.tolist()) == [1, 1, 2, 2] and cycles.isolated.all()
    assert torch.allclose(cycles.multipliers.prod(1).real, (-0.3) ** cycles.periods.double())
    assert cycles.settings["command"].startswith("torchinvset periodic")


def test_colours_follow_the_array_and_principal_axes_the_cloud():
    cloud = solved("saddle-3d")
    heights = cloud.points[:, 2]
    assert np.array_equal(
        cloud.plot(axes=(0, 1), color=heights).collections[0].get_array(), heights
    )
    errors = cloud.plot(axes=(0, 1), color="error").collections[0].get_array()
    assert np.array_equal(errors, cloud.error)
    spread = np.cov(np.asarray(cloud.plot(axes="pca").collections[0].get_offsets()).T)
    assert np.allclose(spread, np.diag(np.linalg.eigvalsh(np.cov(np.asarray(cloud).T))[:0:-1]))
    with pytest.raises(ValueError, match="each of the 1,000 points"):
        cloud.plot(color=np.arange(7))


def test_a_million_points_make_a_small_pdf():
    tis.natural_measure(HENON, None, 10**6, progress=False).plot().figure.savefig("many.pdf")
    assert Path("many.pdf").stat().st_size < 300_000


def test_ctrl_c_keeps_the_labels_so_far(monkeypatch):
    def one_round(fates, steps=Fates.steps):
        yield next(steps(fates))
        raise KeyboardInterrupt

    monkeypatch.setattr(Fates, "steps", one_round)
    found = tis.basins(HENON, None, 30)
    assert found.status == "interrupted" and (found.labels == -1).any()


def test_the_commands_chain_through_their_files(capsys):
    for line in [
        "periodic henon-classic --period 1 --out fixed.npz",
        "manifold henon-classic --through -1.131,-0.339 --kind stable -n 50 --out edge.csv",
        "manifold henon-classic --through fixed.npz --kind unstable -n 50 --out out.npz",
        "basins henon-classic --starts edge.csv --overlay out.npz --overlay edge.csv --plot b.svg",
        "measure henon-classic -n 20 --tolerance 0.01 --out measure.npz",
        "show measure.npz --plot measure.html",
    ]:
        assert main(line.split()) == 0, line
    assert tis.load("out.npz").settings["command"].startswith("torchinvset manifold")
    assert "lyapunov" in capsys.readouterr().out
    assert main(["equilibria", "henon"]) == main(["orbits", "duffing", "--longest", "3"]) == 2


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_a_page_draws_offline_and_keeps_names_as_text(tmp_path):
    answer("cloud").plot_interactive("page.html", title=NAMES[1], overlay=answer("equilibria"))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    page = (tmp_path / "page.html").as_uri()
    dom = subprocess.run([*command, page], capture_output=True, text=True, timeout=120).stdout
    assert not re.search(r"<script[^>]* src=", Path("page.html").read_text()[:2000])
    assert dom.count('<path class="point"') >= 101 and "<title>markup" not in dom
    labels = re.findall(r'<text class="[xy]title"[^>]*?(?:"[^"]*"[^>"]*)*>([^<]*)</text>', dom)
    assert labels == [name.replace("<", "&lt;").replace(">", "&gt;") for name in NAMES]


@pytest.mark.slow
def test_the_tutorial_runs_with_tidy_progress_bars(monkeypatch):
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

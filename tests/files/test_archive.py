"""Loading `.npz` files: those of earlier releases, damaged ones and foreign ones."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, rows, solve, solved

import torchinvset as tis
from torchinvset import systems


def test_load_opens_files_of_format_one():
    result = tis.load(ROOT / "tests/data/result-v1.npz")
    assert (result.status, result.orbits.shape, result.settings["n"]) == (
        "converged",
        (8, 25, 2),
        8,
    )
    torch.testing.assert_close(systems.Henon()(result.points), result.orbits[:, 13])
    values, results = tis.load_sweep(ROOT / "tests/data/sweep-v1.npz")
    assert (values, [len(r.points) for r in results]) == ([1.2, 1.3], [8, 8])
    Path("run.npz").write_bytes((ROOT / "tests/data/checkpoint-v1.npz").read_bytes())
    assert solve(systems.Linear(), 8, checkpoint="run.npz").status == "finite"


def test_load_tells_damaged_foreign_and_newer_files_apart():
    solved("henon").save("good.npz")
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:5000])
    Path("text.npz").write_text("1,2")
    np.savez("foreign.npz", points=np.zeros(3))
    np.savez("newer.npz", **dict(np.load("good.npz")) | {"format_version": 99})
    for name, cause in {
        "cut": "truncated",
        "text": "not an .npz",
        "foreign": "not written by",
        "newer": "Upgrade",
    }.items():
        with pytest.raises(ValueError, match=cause):
            tis.load(f"{name}.npz")


def test_load_opens_the_tables_of_the_first_release():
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


@pytest.mark.parametrize(
    "arrays",
    [
        {"format_version": 1},
        {"format_version": 7},
        {"format_version": "2.1"},
        {"format_version": [1, 0]},
        {"format_version": 1, "kind": "mesh", "header": "columns: x y"},
        {"format_version": 1, "kind": "result", "header": "[1, 2]"},
        {"format_version": 1, "kind": 3, "header": {"a": 1}},
    ],
)
def test_load_does_not_take_another_programs_format_version_for_ours(arrays):
    np.savez("theirs.npz", points=np.zeros((3, 2)), **arrays)
    for read in tis.load, tis.load_sweep, lambda path: solve(systems.Henon(), checkpoint=path):
        with pytest.raises(ValueError, match="not written by torchinvset"):
            read("theirs.npz")

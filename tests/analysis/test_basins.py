"""`basins`, against plain iteration and attractors that are known."""

import pytest
import torch
from example_systems import CYLINDER, DRIVEN_PENDULUM, HENON_CLASSIC, WIDE_SQUARE
from support import QUIET, rows

import torchinvset as tis
from torchinvset import systems
from torchinvset.analysis.basins.classification import Classification


def test_basins_of_newtons_method_agree_with_iteration():
    def newton(points):
        z = torch.view_as_complex(points.contiguous())
        return torch.view_as_real(z - (z**3 - 1) / (3 * z * z))

    found = tis.basins(newton, WIDE_SQUARE, 100, **QUIET)
    ends, roots = found.points, torch.cat(found.attractors)
    for _ in range(200):
        ends = newton(ends)
    assert len(roots) == 3 and (torch.view_as_complex(roots) ** 3 - 1).abs().max() < 1e-12
    assert ((roots[found.labels] - ends).norm(dim=1) < 1e-9).all()
    assert found.fractions.sum() == pytest.approx(1)


def test_basins_finds_chaos_a_sink_outside_the_box_and_escape_to_infinity():
    ikeda = tis.basins(f := systems.Ikeda(0.85), None, 60, **QUIET)
    assert [len(each) > 1000 for each in ikeda.attractors] == [True, False]
    assert not f.box.contains(ikeda.attractors[1]).any()
    henon = tis.basins(f := systems.HenonClassic(), None, 60, **QUIET)
    ends = henon.points
    for _ in range(200):
        ends = f(ends)
    assert torch.equal(henon.labels, ends.isfinite().all(1).long() - 1)


def test_basins_finds_the_equilibria_and_cycles_that_attract_a_flow():
    assert sorted(
        len(each) > 1 for each in tis.basins(DRIVEN_PENDULUM, CYLINDER, 20, **QUIET).attractors
    ) == [False, True]
    radial = tis.basins(
        systems.Radial(), None, rows([0.1, 0], [1.99, 0], [0, 2.01], [5, 0], [0, 0]), **QUIET
    )
    assert [round(float(radial.attractors[k].norm(dim=1).mean())) for k in radial.labels[:4]] == [
        1,
        1,
        3,
        3,
    ]
    assert radial.labels[4] == -2 and "saddle" in radial.message


def test_basins_takes_neither_a_transient_nor_a_neutral_set_for_an_attractor():
    assert [*map(len, tis.basins(systems.Ikeda(1.01), None, 20, **QUIET).attractors)] == [1]
    tori = tis.basins(systems.StandardMap(0.9), None, 20, **QUIET)
    assert (tori.status, tori.attractors) == ("unsettled", [])
    with pytest.raises(ValueError, match="slice"):
        tis.basins(systems.CoupledHenon())


def test_basins_keeps_the_labels_so_far_after_ctrl_c(monkeypatch):
    def one_round(self, steps=Classification.steps):
        yield next(steps(self))
        raise KeyboardInterrupt

    monkeypatch.setattr(Classification, "steps", one_round)
    found = tis.basins(HENON_CLASSIC, None, 30)
    assert found.status == "interrupted" and (found.labels == -1).any()

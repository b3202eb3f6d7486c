"""`cover` encloses the invariant set in the cells of a grid."""

import math

import pytest
import torch
from support import rows, uniform

import torchinvset as tis
from torchinvset import systems


@pytest.mark.parametrize("levels", [0, 3, 10])
def test_cover_holds_the_set_and_shrinks_to_it(levels):
    cells = tis.cover(systems.Disk(), [(-2, 2)] * 2, levels)
    assert cells.radius.tolist() == [2 / 2**levels] * 2
    assert cells.contains(0.997 * torch.nn.functional.normalize(uniform(2000, 2))).all()
    assert cells.centers.norm(dim=1).max() < 1 + 5 * cells.radius[0]
    assert cells.contains(rows((9, 0), (math.nan, 0))).tolist() == [False, False]


def test_cover_keeps_a_kink_that_its_samples_miss():
    def f(x):
        return 1 - 1.9 * (x - 0.0123).abs()

    assert tis.cover(f, [(-3, 2)], 14).contains(rows((1,), (1 - 1.9 * 0.9877,))).all()


def test_cover_of_an_empty_set_has_no_cells():
    cells = tis.cover(lambda x: x + 1, [(0, 1.5)] * 2, 9)
    assert cells.centers.shape == (0, 2)
    assert not cells.contains(rows((1, 1))).any()
    assert tis.morse_graph(lambda x: x + 1, [(0, 1.5)] * 2, 9).sets == []


@pytest.mark.parametrize(("dim", "levels"), [(2, 25), (2, 99), (16, 3)])
def test_cover_refuses_too_many_cells_and_names_their_memory(dim, levels):
    with pytest.raises(ValueError, match="GB"):
        tis.cover(lambda x: x, [(0, 1)] * dim, levels)

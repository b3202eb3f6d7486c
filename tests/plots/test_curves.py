"""The plots of a run's history and of the fit of a dimension."""

import matplotlib.pyplot as plt
from support import descend, solve, solved

import torchinvset as tis
from torchinvset import systems


def test_plot_history_and_dimension_draw_their_curves_and_empty_sets_draw_nothing():
    result = descend(systems.Henon(), steps=7)
    assert list(result.plot_history().lines[0].get_ydata()) == [r.energy for r in result.history]
    dimension = solved("henon").dimension(plot=True)
    assert f"{dimension:.3f}" in plt.gca().get_legend().get_texts()[0].get_text()
    assert not len(solve(lambda x: x + 3, box=[(0, 1)]).plot().collections[0].get_offsets())
    assert not tis.cover(lambda x: x + 3, [(0, 1)] * 2, 3).plot().collections[0].get_paths()

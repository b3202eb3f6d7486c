"""The limits on a box's size, the names of its axes, and the box that a system brings."""

import pytest
import torch
from support import descend, solve, uniform

import torchinvset as tis
from torchinvset import systems
from torchinvset.files.points import starting_points


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "names", [("y", "x"), ("t", "V (mV), 100%"), ("$\\frac$", 'θ "#1"'), ("1", "2")]
)
def test_box_names_reach_plots_and_files_and_come_back(names):
    f = systems.Henon()
    result = solve(f, 20, tis.Box(f.box, names=names))
    (ax := result.plot()).figure.savefig("set.png")
    assert (ax.get_xlabel(), ax.get_ylabel()) == names
    result.save("set.npz")
    result.save("set.csv")
    assert tis.load("set.npz").box.names == names
    assert torch.equal(starting_points("set.csv", 2, names), result.points)


@pytest.mark.filterwarnings("error::UserWarning")
def test_box_of_a_system_is_the_default():
    f = systems.Connecting1D()
    (result,) = tis.follow(systems.Connecting1D, iter([0.8]), n=20, progress=False)
    assert result.box == tis.invariant_set(f, n=20, progress=False).box == f.box


def test_box_may_be_vast_but_is_refused_if_its_distances_overflow():
    def job(size):
        return (lambda x: x / 2), [(-size, size)] * 2

    for compute in (
        lambda f, box: solve(f, 10, box),
        lambda f, box: descend(f, 10, box),
        lambda f, box: tis.manifold(f, box, [0, 0], "stable"),
        lambda f, box: tis.InvarianceEnergy(f, box=box)(uniform(5, 2)),
    ):
        with pytest.raises(ValueError, match=r"1e\+160, past the limit .* rescale"):
            compute(*job(1e160))
    f, box = job(1e150)
    assert solve(f, 10, box).status == "finite"
    with pytest.raises(ValueError, match="float32"):
        solve(f, 10, box, dtype=torch.float32)


def test_box_without_an_axis_counts_from_either_end():
    box = tis.Box([(0, 1), (0, 2), (0, 3)], periodic=[1])
    assert box.without(-1) == box.without(2) == tis.Box([(0, 1), (0, 2)], periodic=[1])
    with pytest.raises(ValueError, match="axes are 0 to 2"):
        box.without(3)

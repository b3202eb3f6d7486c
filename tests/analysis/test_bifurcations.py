"""`bifurcations` finds the branches, events and attractors that are known in closed form."""

import math

import numpy as np
import pytest
import torch
from example_families import (
    FOLD,
    LINE,
    LOGISTIC,
    PLANE,
    assert_events,
    diagram,
    diagram_of,
    flows,
    maps,
    rotating,
)

import torchinvset as tis

CIRCLE = tis.Box([(-math.pi, math.pi)], [0])


def ends_of(found):
    """The ends of all branches, whichever way each of them runs."""
    return sorted(tuple(sorted(branch.ends)) for branch in found.branches)


# Events


def test_a_fold_joins_a_stable_and_an_unstable_half():
    found = diagram("fold")
    assert found.status == "converged" and ends_of(found) == [("interval", "interval")]
    assert_events(found, ("fold", 0), within=1e-11)
    (branch,), (event,) = found.branches, found.events
    x = branch.points[:, 0]
    torch.testing.assert_close(x * x, branch.values, rtol=0, atol=1e-11)
    assert branch.values[[0, -1]].tolist() == [1, 1] and not branch.periods.any()
    assert torch.equal(branch.unstable == 1, x < -1e-6)
    assert branch.values[event.row] == event.value and (event.branch, event.period) == (0, 0)


@pytest.mark.parametrize(
    "rule",
    [
        pytest.param(lambda p, x: [(p - 0.3) * x - x * x], id="transcritical"),
        pytest.param(lambda p, x: [(p - 0.3) * x - x**3], id="pitchfork"),
        pytest.param(lambda p, x: [(p - 0.3) * (x - p / 2) + (x - p / 2) ** 3], id="slanted"),
    ],
)
def test_two_branches_that_cross_give_one_branch_point_and_no_fold(rule):
    found = diagram_of(flows(rule))
    assert found.status == "converged" and len(found.branches) == 2
    assert_events(found, ("branch", 0.3))


def test_an_imperfect_pitchfork_has_a_fold_and_no_branch_point():
    found = diagram_of(flows(lambda p, x: [1e-6 + p * x - x**3]))
    assert found.status == "converged" and len(found.branches) == 2
    assert_events(found, ("fold", 3 * (1e-6 / 2) ** (2 / 3)), within=1e-10)


def test_a_neutral_saddle_is_no_hopf_point():
    found = diagram_of(flows(lambda p, x, y: [y, x + p * y]), box=PLANE, longest=0)
    assert len(found.branches) == 1 and not found.events


def test_a_double_eigenvalue_gives_one_branch_point_and_all_its_branches():
    """With the symmetry of a square, branches leave along both axes and both diagonals."""
    family = flows(lambda p, x, y: [x * (p - x * x - 2 * y * y), y * (p - y * y - 2 * x * x)])
    found = diagram_of(family, box=PLANE, longest=0)
    assert found.status == "converged" and len(found.branches) == 5
    assert_events(found, ("branch", 0))
    assert len(found.at(0.5).equilibria) == 9


def test_two_events_that_undo_each_other_are_both_found():
    found = diagram_of(
        rotating(lambda p, square: 1e-5 - (p - 0.3) ** 2 - square), box=PLANE, longest=0
    )
    assert_events(found, ("hopf", 0.3 - 1e-5**0.5), ("hopf", 0.3 + 1e-5**0.5))


def test_the_logistic_map_doubles_its_period():
    found = diagram("logistic")
    assert_events(found, ("branch", 1), ("flip", 3), ("flip", 1 + 6**0.5))
    assert [(e.period, e.supercritical) for e in found.events] == [(1, None), (1, True), (2, True)]
    assert [int(branch.periods[0]) for branch in found.branches] == [1, 1, 2, 4]
    assert found.status == "converged" and found.settings["longest"] == 4


def test_a_window_of_period_3_is_found_though_no_branch_leads_to_it():
    found = diagram_of(LOGISTIC, (3.8, 3.84), [(0.01, 1)], longest=3)
    assert_events(found, ("fold", 1 + 8**0.5))
    assert found.events[0].period == 3


def test_the_delayed_logistic_map_has_a_torus_point():
    family = maps(lambda r, x, y: [r * x * (1 - y), x])
    found = diagram_of(family, (0.5, 2.2), [(-0.1, 1)] * 2, longest=0)
    assert_events(found, ("branch", 1), ("torus", 2))
    assert found.events[1].supercritical
    assert found.events[1].point.tolist() == pytest.approx([0.5, 0.5])


def test_cycles_begin_at_a_hopf_point_and_turn_at_a_fold():
    found = diagram("bautin")
    assert found.status == "converged"
    assert_events(found, ("fold", -1), ("hopf", 0))
    assert found.events[0].period == pytest.approx(2 * math.pi)
    assert found.events[1].supercritical is False
    assert ends_of(found) == [("hopf", "interval"), ("interval", "interval")]
    cycles = found.branches[1]
    squares = cycles.paths.square().sum(2)
    assert (squares**2 - 2 * squares - cycles.values[:, None]).abs().max() < 1e-6
    assert (cycles.periods - 2 * math.pi).abs().max() < 1e-6
    radii = squares[:, :2].sqrt()
    assert (cycles.high - radii).abs().max() < 1e-3 > (cycles.low + radii).abs().max()
    clear = (squares[:, 0] - 1).abs() > 1e-3
    assert torch.equal(cycles.unstable[clear] == 1, squares[clear, 0] < 1)


@pytest.mark.slow
def test_cycles_end_at_a_homoclinic_orbit():
    """The cycles are the levels p of an energy that is −1/6 at a centre and 0 at a saddle."""

    def rule(p, x, v):
        return v, x - x * x - v * (v * v / 2 - x * x / 2 + x**3 / 3 - p)

    found = diagram_of(flows(rule), (-0.25, 0.1), [(-0.5, 2), (-1, 1)])
    assert found.status == "converged"
    assert_events(found, ("hopf", -1 / 6), ("homoclinic", 0), within=1e-6)
    end = found.events[1]
    assert end.period == math.inf and end.point.abs().max() < 1e-6
    branch = found.branches[end.branch]
    assert branch.periods[end.row] == branch.periods.max()


@pytest.mark.slow
def test_a_forced_flow_flips_at_the_edges_of_a_resonance():
    """Mathieu's equation with q = 1 has the tabulated edges b₁ and a₁ (Abramowitz and Stegun)."""

    def function(a):
        def field(t, x):
            return [x[1], -(a - 2 * np.cos(2 * t)) * x[0] - x[0] ** 3]

        return tis.Flow.from_scipy(field, math.pi, forced=True)

    found = diagram_of(function, (-0.3, 2.5), [(-0.1, 0.1)] * 2, longest=0)
    assert_events(found, ("flip", -0.11024882), ("flip", 1.85910807), within=1e-7)


@pytest.mark.slow
def test_a_section_has_the_fold_of_its_flows_cycles():
    spiral = rotating(lambda p, square: 0.1 * (p + 2 * square - square**2))
    found = diagram_of(lambda p: tis.PoincareMap(spiral(p), 1, 0, 1), (-1.5, -0.5), [(0.2, 1.6)])
    assert_events(found, ("fold", -1))


@pytest.mark.slow
def test_a_discretized_pde_branches_at_the_squares():
    found = diagram_of(
        lambda gain: tis.systems.ChafeeInfante(gain=gain), (0.5, 10), None, longest=0
    )
    assert found.status == "converged" and len(found.branches) == 4
    assert_events(found, ("branch", 1), ("branch", 4), ("branch", 9))


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(lambda r: tis.NumpyMap(lambda x: (2 + r) * x * (1 - x)), id="blend"),
        pytest.param(lambda r: tis.NumpyMap(lambda x: (2 + abs(r)) * x * (1 - x)), id="no blend"),
    ],
)
@pytest.mark.slow
def test_a_family_that_cannot_be_compiled_has_the_same_events(function):
    found = diagram_of(function, (-0.5, 1.3), [(0.1, 1)], longest=0)
    assert found.status == "converged" and found.settings["engine"] != "compiled"
    assert_events(found, ("flip", 1))


# Isolas


def test_a_tiny_isola_of_equilibria_is_found():
    found = diagram_of(flows(lambda p, x: [(x + 1) * (1e-4 - (x - 0.4) ** 2 - (p - 0.3) ** 2)]))
    assert ends_of(found) == [("closed", "closed"), ("interval", "interval")]
    assert_events(found, ("fold", 0.29), ("fold", 0.31))


@pytest.mark.slow
def test_an_isola_of_cycles_is_found():
    family = rotating(lambda p, square: 0.01 - (square - 1) ** 2 - (p - 0.3) ** 2)
    found = diagram_of(family, box=[(-1.5, 1.5)] * 2, attractors=True)
    assert ends_of(found) == [("closed", "closed"), ("interval", "interval")]
    assert_events(found, ("fold", 0.2), ("fold", 0.4), within=1e-7)


@pytest.mark.slow
def test_a_repelling_cycle_is_found_though_nothing_leads_to_it():
    found = diagram_of(rotating(lambda p, square: square - p), (0.2, 1), PLANE)
    assert len(found.branches) == 2 and found.branches[1].unstable.eq(1).all()


# Ends


def test_a_branch_ends_on_the_face_of_the_box():
    found = diagram_of(FOLD, box=[(-0.5, 2)])
    (branch,) = found.branches
    assert found.status == "converged" and ends_of(found) == [("box", "interval")]
    assert float(branch.points.min()) == pytest.approx(-0.5, abs=1e-5)


def test_a_branch_goes_round_a_kink():
    found = diagram_of(flows(lambda p, x: [p - x.abs()]))
    assert found.status == "converged" and ends_of(found) == [("interval", "interval")]
    assert_events(found, ("fold", 0), within=1e-6)


@pytest.mark.parametrize(
    ("rule", "end", "words"),
    [
        (lambda p, x: [p - x + 0.3 * x.sign()], "discontinuity", "jumps"),
        (lambda p, x: [(p - x).where(x > 0, math.nan)], "undefined", "undefined"),
    ],
)
def test_a_branch_that_cannot_be_followed_says_where_and_why(rule, end, words):
    found = diagram_of(flows(rule))
    assert found.status == "incomplete" and words in found.message and not found.events
    assert set(ends_of(found)) == {tuple(sorted([end, "interval"]))}
    for branch in found.branches:
        assert branch.points.abs().min() < 1e-6
    assert found.at(0.9).equilibria.status == "incomplete"


def test_a_branch_passes_the_seam_of_a_periodic_axis():
    found = diagram_of(flows(lambda p, angle: [p - angle.sin()]), (-1.5, 1.5), CIRCLE, longest=0)
    assert ends_of(found) == [("closed", "closed")]
    assert_events(found, ("fold", -1), ("fold", 1))
    assert found.branches[0].points.abs().max() <= math.pi


@pytest.mark.slow
def test_a_rotation_ends_on_a_fold_of_equilibria():
    """Adler's equation turns with the period 2π/√(p² − 1)."""
    found = diagram_of(flows(lambda p, angle: [p - angle.sin()]), (0, 2), CIRCLE)
    assert found.status == "converged"
    assert sorted(event.kind for event in found.events) == ["fold", "homoclinic"]
    assert [event.value for event in found.events] == pytest.approx([1, 1], abs=1e-8)
    assert found.at(1.25).periodic_orbits.periods.tolist() == pytest.approx([2 * math.pi / 0.75])


def test_a_box_without_orbits_gives_an_empty_diagram():
    found = diagram("empty")
    assert found.status == "empty" and found.points.shape == (0, 1)
    assert found.branches == found.events == found.attractors == []


# Constraints and avoided regions


def epidemic(contact, healthy, ill):
    """The population is conserved. Illness persists if it exceeds 1/contact."""
    cases = contact * healthy * ill - ill
    return -cases, cases


def test_a_conserved_quantity_gives_a_continuum_and_names_the_remedy():
    found = diagram_of(flows(epidemic), (0.5, 2), [(-0.1, 2.1)] * 2, longest=0)
    assert found.status == "continuum" and "constraint=" in found.message


@pytest.mark.parametrize(
    ("family", "constraint"),
    [
        pytest.param(flows(epidemic), lambda x: x.sum(1) - 1, id="fixed level"),
        pytest.param(
            lambda p: flows(epidemic)(1), lambda x, total: x.sum(1) - total, id="level as parameter"
        ),
    ],
)
@pytest.mark.slow
def test_a_constraint_chooses_one_level(family, constraint):
    found = diagram_of(family, (0.5, 2), [(-0.1, 2.1)] * 2, longest=0, constraint=constraint)
    assert found.status == "converged" and len(found.branches) == 2
    assert_events(found, ("branch", 1))
    # The eigenvalues are the system's own, so the conserved quantity has a 0 among them.
    eigenvalues = found.at(1.5).equilibria.eigenvalues.real.flatten().sort().values
    assert eigenvalues.tolist() == pytest.approx([-0.5, 0, 0, 0.5], abs=1e-8)


def test_a_branch_ends_where_it_meets_an_avoided_region():
    found = diagram_of(FOLD, avoid=lambda x: x[:, 0].abs() < 0.5)
    assert found.status == "converged" and not found.events
    assert ends_of(found) == [("box", "interval")] * 2
    for branch in found.branches:
        assert float(branch.values.min()) == pytest.approx(0.25, abs=1e-5)


# Simulation


def test_the_shares_are_the_lengths_of_the_basins():
    found = diagram_of(flows(lambda p, x: [(x - p) * (1 - x * x)]), (-0.8, 0.8), attractors=True)
    assert len(found.attractors) == 2 * found.settings["simulated_values"]
    for each in found.attractors:
        (side,) = each.points[:, 0].tolist()
        assert each.kind == "point" and abs(side) == pytest.approx(1, abs=1e-4)
        share = (2 - side * each.value) / 4
        assert each.share == pytest.approx(share, abs=2 / found.settings["starts"])


def test_a_cycle_and_a_point_attract_side_by_side():
    between = [each for each in diagram("bautin").attractors if -0.9 < each.value < -0.1]
    assert {each.kind for each in between} == {"point", "oscillation"}
    errors = []
    for each in between:
        root = math.sqrt(1 + each.value)
        if each.kind == "point":
            errors.append(each.share - math.pi * (1 - root) / 16)
        else:
            assert (each.points.square().sum(1) - (1 + root)).abs().max() < 1e-3
    assert np.abs(errors).mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("sense", [1, -1])
def test_chaos_ends_in_a_crisis_where_it_meets_a_fixed_point(sense):
    """Under a − x² the critical point lands on the left fixed point at a = 2."""
    family = maps(lambda a, x: [sense * a - x * x])
    interval = sorted([sense * 1.9, sense * 2.07])
    found = diagram_of(family, interval, [(-2.5, 2.5)], longest=0, attractors=True)
    assert_events(found, ("crisis", sense * 2), within=1e-4)
    assert found.events[0].branch is None and math.isnan(found.events[0].period)
    chaotic = [sense * each.value for each in found.attractors if each.kind == "chaos"]
    assert 1.995 < max(chaotic) < 2


def test_a_conservative_family_is_not_simulated():
    family = flows(lambda p, x, v: [v, p - x * x])
    found = diagram_of(family, box=PLANE, longest=0, attractors=True)
    assert not found.attractors and "conserves volume" in found.message
    assert_events(found, ("fold", 0))


# The run


def outline(found):
    """All the numbers of a diagram, in a form that can be compared."""
    branches = [(each.values.tolist(), each.paths.tolist()) for each in found.branches]
    attractors = [(each.share, each.points.tolist()) for each in found.attractors]
    return branches, [event.value for event in found.events], attractors


def test_a_seed_fixes_the_result_whatever_the_defaults_of_torch_are():
    expected, state = outline(diagram("logistic")), torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.inference_mode():  # No tensor made here can be read.
            again = diagram_of(LOGISTIC, (0.5, 3.5), [(-0.1, 1.1)], attractors=True)
            assert len(again.at(3.2)) == 4
    finally:
        torch.set_default_dtype(torch.float32)
    assert outline(again) == expected and torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_the_result_is_on_the_chosen_device(device):
    family = rotating(lambda p, square: p - square)
    with torch.device("meta"):
        found = diagram_of(family, box=PLANE, attractors=True, device=device)
        rest, cycles = found.at(0.25)
    assert_events(found, ("hopf", 0))
    tensors = found.points, found.branches[1].paths, found.attractors[0].points
    for tensor in *tensors, rest.points, rest.eigenvalues, cycles.points, cycles.multipliers:
        assert tensor.device.type == device.type
    found.plot()
    found.save("diagram.npz")
    assert outline(tis.load("diagram.npz")) == outline(found)


def test_a_time_limit_gives_a_diagram_that_says_so():
    found = diagram_of(FOLD, max_seconds=1e-9)
    assert found.status == "interrupted" and not found.branches
    assert found.at(0.5, family=FOLD).equilibria.status == "incomplete"


@pytest.mark.parametrize("calls", [1, 8, 400, 600])
def test_ctrl_c_at_any_moment_gives_what_has_been_found(calls):
    asked = []

    def function(value):
        asked.append(value)
        if len(asked) == 1 + calls:
            raise KeyboardInterrupt
        return tis.NumpyMap(lambda x: (2 + abs(value)) * x * (1 - x))

    found = diagram_of(function, (-0.5, 1.3), [(0.1, 1)])
    assert found.status == "interrupted"
    for branch in found.branches:
        torch.testing.assert_close(branch.points[:, 0], 1 - 1 / (2 + branch.values.abs()))
    found.save("stopped.npz")
    assert tis.load("stopped.npz").at(0.5, family=function).status == "incomplete"


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"interval": (1, -1)}, ValueError, "low below high"),
        ({"interval": (0, math.inf)}, ValueError, "finite"),
        ({"interval": (0, 1, 2)}, ValueError, "two finite numbers"),
        ({"interval": 3}, ValueError, "two finite numbers"),
        ({"interval": "01"}, ValueError, "two finite numbers"),
        ({"interval": (1, 1 + 1e-12)}, ValueError, "narrow"),
        ({"longest": -1}, ValueError, "longest"),
        ({"family": LOGISTIC, "longest": 1e9}, ValueError, "past the limit"),
        ({"name": "two\nlines"}, ValueError, "one line"),
        ({"box": None}, (TypeError, ValueError), "box"),
        ({"box": LINE * 513}, ValueError, "512"),
        ({"family": 3}, TypeError, "function from a value"),
        ({"family": tis.systems.Lorenz()}, TypeError, "function from a value"),
        ({"family": FOLD(1)}, TypeError, "function from a value"),
        ({"family": lambda x: 2 * x}, TypeError, "must return a system"),
        ({"family": lambda p: FOLD(1)}, ValueError, "same system"),
        ({"family": lambda p: tis.Flow(torch.sin, 2 + p)}, ValueError, "same system"),
    ],
)
def test_bad_input_is_refused_with_its_reason(arguments, error, words):
    with pytest.raises(error, match=words):
        diagram_of(**{"family": FOLD, **arguments})

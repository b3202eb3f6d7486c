"""Every rule of the tracer agrees with torch, also at ties, round numbers and extreme values."""

import math

import pytest
import torch
import torch.nn.functional as F
from support import columns, solve, uniform

import torchinvset as tis
from torchinvset.kernels import rules, scan, tracing
from torchinvset.kernels.scan import CompiledScan, Spans, Step

ROUND = [0, 0.1, 0.2, 0.25, 0.3, 0.5, 0.7, 1, 1.5, 2, 2.5, 3, 4, 8, 10, 20, 27, 60, 100, 1e3, 1e15]
ROUND += [0.001, 0.005, 0.125, 0.135, 2.675, 1e-20, 2**29, 1e22]
EXTREME = [800, 1e200, 1e-200, math.inf, math.nan]


def pairs(values):
    """Every pair of these values with both signs, seeded multiples of each, and random pairs."""
    values = torch.tensor([*values, *(-value for value in values)], dtype=torch.float64)
    moduli = uniform(300, seed=1) * 3
    multiples = columns((uniform(300, seed=2) * 50).round() * moduli, moduli)
    return torch.cat([torch.cartesian_prod(values, values), multiples, 5 * uniform(300, 2)])


def into(function):
    """Call the function with `out=`, and return what it wrote."""

    def written(a, b):
        function(a, b, out=(result := torch.empty_like(a)))
        return result

    return written


def on_rows(function):
    """Call the function on the two columns as one matrix."""
    return lambda a, b: function(columns(a, b))


def unary(function, **options):
    return lambda a, b: function(a, **options)


def affine(function, **factors):
    """Call `addmm` or `addmv` on the two columns and a fixed vector."""

    def applied(a, b):
        matrix, vector = columns(a, b), torch.tensor([0.5, -2.0], dtype=a.dtype, device=a.device)
        if function is torch.addmv:
            return function(b, matrix, vector, **factors)
        return function(b[:, None], matrix, vector[:, None], **factors)[:, 0]

    return applied


# fmt: off
STEPS = "floor ceil trunc round frac sign sgn abs neg reciprocal relu isnan logical_not nan_to_num"
COMPARISONS = """lt le eq ne gt ge maximum minimum heaviside fmod remainder floor_divide add sub
rsub mul div logical_and logical_or logical_xor clamp_min clamp_max"""
#: These must equal torch to the last bit.
EXACT = {name: unary(getattr(torch, name)) for name in STEPS.split()}
EXACT |= {name: getattr(torch, name) for name in COMPARISONS.split()}
EXACT |= {
    "% 0.1": lambda a, b: a % 0.1,
    "% -1": lambda a, b: a % -1,
    "// 0.1": lambda a, b: a // 0.1,
    "div floor": lambda a, b: a.div(b, rounding_mode="floor"),
    "div trunc": lambda a, b: a.div(b, rounding_mode="trunc"),
    "round to hundredths": unary(torch.round, decimals=2),
    "round to tens": unary(torch.round, decimals=-1),
    "floor log10": lambda a, b: a.log10().floor(),
    "ceil log10": lambda a, b: a.log10().ceil(),
    "floor log2": lambda a, b: a.log2().floor(),
    "exp2 of whole": lambda a, b: a.round().exp2(),
    "bitwise": lambda a, b: ((a > 0) & (b > 1) | ~(a < b)) ^ (b > 0),
    "where": lambda a, b: a.where(a < b, b).masked_fill(b > 2, 7.0),
    "fill": lambda a, b: a.clone().fill_(3.0) + b,
    "clamp": lambda a, b: a.clamp(-1, 2) + a.clamp(b, 2 * b) + F.hardtanh(b),
    "lerp at its end": lambda a, b: a.lerp(b, 1.0),
    "all": on_rows(lambda x: x.all(1)),
    "any": on_rows(lambda x: x.any(1)),
    "amax": on_rows(lambda x: x.amax(1) - x.amin(1)),
    "sum dtype": on_rows(lambda x: x.sum(1, dtype=torch.float64)),
    "count": on_rows(lambda x: (x > 0).sum(1, dtype=torch.float64)),
    "prod": on_rows(lambda x: x.prod(1, dtype=torch.float64)),
    "mean": on_rows(lambda x: x[:, [0, 1, 1]].mean(1, dtype=torch.float64)),
    "norm 1": on_rows(lambda x: x.norm(1, dim=1)),
    "norm inf": on_rows(lambda x: x.norm(math.inf, dim=1)),
    "out= add": into(torch.add),
    "out= stack": lambda a, b: torch.stack([a, b], 1, out=a.new_empty(len(a), 2)).sum(1),
    "out= slice": lambda a, b: torch.mul(a, b, out=columns(a, b)[:, 1]),
    "out= cumsum": on_rows(lambda x: torch.cumsum(x, 1, out=torch.empty_like(x))[:, 0]),
}
ELEMENTARY = """sqrt rsqrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh asin acos
atan asinh acosh atanh erf sigmoid"""
#: These must have nearly all of torch's digits, however small the result.
CLOSE = {name: unary(getattr(torch, name)) for name in ELEMENTARY.split()}
CLOSE |= {name: unary(getattr(F, name)) for name in ("softplus", "leaky_relu", "elu", "selu")}
CLOSE |= {
    "log sigmoid": lambda a, b: a.clamp(max=0).sigmoid().log(),
    "celu": unary(F.celu, alpha=0.5),
    "softplus beta": unary(F.softplus, beta=2, threshold=10),
    "atan2": torch.atan2,
    "hypot": torch.hypot,
    "pow": torch.pow,
    "root": lambda a, b: a**0.5 + b**-0.5,
    "whole power": lambda a, b: a**3 * b**-2,
    "hardsigmoid": unary(F.hardsigmoid),
    "norm": on_rows(lambda x: x.norm(dim=1)),
}
#: These add terms that may cancel, so they are close only compared with their arguments.
SUMS = {name: unary(getattr(F, name)) for name in ("silu", "gelu", "mish", "hardswish")}
SUMS |= {
    "gelu tanh": unary(F.gelu, approximate="tanh"),
    "alpha": lambda a, b: a.add(b, alpha=0.3) + a.sub(b, alpha=3) + torch.rsub(a, b, alpha=2),
    "addcmul": lambda a, b: a.addcmul(a.sin(), b, value=0.3) + a.addcdiv(b, 2 + a.sin(), value=2),
    "lerp": lambda a, b: a.lerp(b, 0.3) + a.lerp(b, a.sin()),
    "cross": lambda a, b: torch.linalg.cross(columns(a, b, a), columns(b, a + 1, 2 * b))[:, 0],
    "softmax": on_rows(lambda x: x.softmax(1)[:, 0]),
    "mm": on_rows(lambda x: (x @ x.new_tensor([[1.0], [0.3]]))[:, 0]),
    "mv": on_rows(lambda x: x @ x.new_tensor([1.0, 0.3])),
    "bmm": on_rows(lambda x: torch.bmm(x[:, None], x.cos()[..., None])[:, 0, 0]),
    "dot": on_rows(lambda x: torch.stack([row.dot(row.cos()) for row in x])),
    "addmm": affine(torch.addmm, beta=0.5, alpha=3),
    "addmm beta 0": affine(torch.addmm, beta=0),
    "addmv": affine(torch.addmv, beta=-2),
}


# fmt: on


@pytest.fixture(params=["machine code", "interpreter", "gpu"])
def compiled(request, monkeypatch):
    """Runs a function of two columns as a kernel of each kind."""
    if request.param == "interpreter":
        monkeypatch.setattr(scan, "_MOST_COMPILED", 0)
    if request.param == "gpu":
        request.getfixturevalue("pretend")
    side = torch.device("cuda" if request.param == "gpu" else "cpu")

    def run(functions, items):
        def step(state, item):
            return Step(state, columns(*(f(*item.unbind(1)).double() for f in functions.values())))

        kernel = CompiledScan(step, items[:1, :0], items[:1]).on(side)
        outputs = items.new_empty(len(items), len(functions)).to(side)
        spans = Spans.packed(torch.ones(len(items), dtype=torch.long, device=side))
        kernel(items[:, :0].to(side), items.to(side), outputs, spans)
        return dict(zip(functions, outputs.cpu().unbind(1), strict=True))

    return run


def disagreements(functions, found, items, rtol, atol=0.0):
    """For each function that differs from torch: the first such input, our value and torch's."""
    faults = {}
    for name, function in functions.items():
        expected = function(*items.unbind(1)).double()
        near = (found[name] - expected).abs() <= atol
        wrong = ~(near | torch.isclose(found[name], expected, rtol, 0, equal_nan=True))
        for row in wrong.nonzero()[:1, 0]:
            faults[name] = (items[row].tolist(), float(found[name][row]), float(expected[row]))
    return faults


def test_rules_for_steps_and_remainders_equal_torch_to_the_last_bit(compiled):
    items = pairs(ROUND + EXTREME)
    # Where a quotient overflows, torch's own vector and scalar code disagree.
    items = items[~((items[:, 0].abs() == 1e200) & (items[:, 1].abs() == 1e-200))]
    assert disagreements(EXACT, compiled(EXACT, items), items, 0) == {}


def test_rules_for_elementary_functions_keep_their_digits_in_the_tails(compiled):
    items = pairs(ROUND + EXTREME)
    assert disagreements(CLOSE, compiled(CLOSE, items), items, 1e-14) == {}


def test_rules_for_sums_of_terms_equal_torch_to_rounding(compiled):
    items = pairs(ROUND)
    rounding = 1e-14 * items.abs().sum(1)
    assert disagreements(SUMS, compiled(SUMS, items), items, 1e-14, rounding) == {}


def test_rules_for_remainders_are_exact_at_every_scale(compiled):
    items = uniform(20_000, 2) * 10 ** (12 * uniform(20_000, 2, seed=1))
    functions = {name: EXACT[name] for name in ("fmod", "remainder", "floor_divide")}
    assert disagreements(functions, compiled(functions, items), items, 0) == {}


def test_rules_for_whole_powers_and_their_logarithms_are_exact(compiled):
    powers = torch.arange(-22.0, 23, dtype=torch.float64)
    tens = torch.tensor([float(f"1e{power:.0f}") for power in powers], dtype=torch.float64)
    logarithms = {"ten": lambda a, b: a.log10(), "two": lambda a, b: b.log2()}
    for found in compiled(logarithms, columns(tens, 2**powers)).values():
        assert torch.equal(found, powers)
    items = torch.cartesian_prod(*[torch.arange(11.0, dtype=torch.float64)] * 2)
    assert torch.equal(
        compiled({"pow": torch.pow}, items)["pow"], torch.pow(*items.long().T).double()
    )


def test_rules_are_all_tested_here(monkeypatch):
    used, by_rule = set(), tracing._Recorder._by_rule
    monkeypatch.setattr(
        tracing._Recorder, "_by_rule", lambda *given: used.add(given[1]) or by_rule(*given)
    )
    for function in (EXACT | CLOSE | SUMS).values():
        tracing.trace(lambda x, f=function: [f(*x.unbind(1))], [uniform(1, 2)])
    assert set(rules.rules(print)) - used == set()


def test_rules_that_are_smooth_have_the_slopes_of_autograd():
    items = 0.1 + 0.8 * uniform(50, 2, seed=3).abs()
    functions = CLOSE | SUMS | {name: EXACT[name] for name in ("fmod", "remainder")}
    del functions["acosh"]  # it is not defined below 1

    def values(x):
        return columns(*(f(*x.unbind(1)) for f in functions.values()))

    def step(state, item):
        slopes = tracing.tangents(values(item), item, torch.eye(2, dtype=item.dtype)[None])
        return Step(state, slopes.flatten(1))

    outputs = items.new_empty(len(items), 2 * len(functions))
    kernel = CompiledScan(step, items[:1, :0], items[:1])
    kernel(items[:1, :0], items, outputs, Spans.packed(torch.tensor([len(items)])))
    expected = torch.autograd.functional.jacobian(lambda x: values(x).sum(0), items)
    torch.testing.assert_close(outputs, expected.transpose(0, 1).flatten(1), rtol=1e-7, atol=1e-12)


def test_rules_give_a_steep_sigmoid_a_slope_of_zero_in_both_tails():
    found = tis.periodic_points(lambda x: x / 2 + (2000 * x).sigmoid() - 0.5, [(-2, 2)])
    assert found.points[[0, -1], 0].tolist() == pytest.approx([-1, 1])
    assert found.multipliers[[0, -1], 0].real.tolist() == pytest.approx([0.5, 0.5])


def test_rules_that_lack_a_form_do_not_blame_the_model(monkeypatch):
    def fewer_options(emit):
        return rules.rules(emit) | {"round": lambda a: emit("roundeven", a)}

    monkeypatch.setattr(tracing, "rules", fewer_options)
    result = solve(lambda x: x / 2 + (x / 1e3).round(decimals=1), 10, [(-1, 1)])
    assert "this form of torch's round has no compiled one" in result.settings["kernels"]

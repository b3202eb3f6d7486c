"""Compare `tis.Flow` with torchdiffeq and torchode, on what a search for an invariant set needs.

The table has the time and the error for a large batch, how much a point's image depends on the rest
of its batch, and what happens to a batch in which some orbits blow up.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cache

import torch
import torchdiffeq
import torchode
from torch import Tensor

import torchinvset as tis
from torchinvset.evaluation.inner_map import InnerMap
from torchinvset.models.units import Units

#: The half-width of a box that holds every start. A power of 2 scales points without rounding.
REACH = 64

Field = Callable[[Tensor], Tensor]


def with_torchdiffeq(field: Field, x: Tensor, T: float) -> Tensor:
    times = x.new_tensor([0, T])
    return torchdiffeq.odeint(
        lambda t, y: field(y), x, times, rtol=1e-8, atol=1e-10, method="dopri8"
    )[-1]


def with_torchode(field: Field, x: Tensor, T: float) -> Tensor:
    term = torchode.ODETerm(lambda t, y: field(y))
    control = torchode.IntegralController(atol=1e-10, rtol=1e-8, term=term)
    solver = torchode.AutoDiffAdjoint(torchode.Tsit5(term=term), control, max_steps=2000)
    problem = torchode.InitialValueProblem(x, x.new_zeros(len(x)), x.new_full((len(x),), T))
    return solver.solve(problem).ys[:, -1]


@cache
def compiled(field: Field, dim: int, T: float) -> InnerMap:
    """The time-T map as the search uses it: compiled, and in inner coordinates."""
    units = Units(tis.Box([(-REACH, REACH)] * dim), torch.device("cpu"), torch.float64)
    return InnerMap(tis.Flow(field, T), units)


INTEGRATORS: dict[str, Callable[[Field, Tensor, float], Tensor]] = {
    "`Flow`, tensors": lambda field, x, T: tis.Flow(field, T)(x),
    "`Flow`, compiled": lambda field, x, T: compiled(field, x.shape[1], T)(x / REACH) * REACH,
    "torchdiffeq, dopri8": with_torchdiffeq,
    "torchode, Tsit5": with_torchode,
}


@torch.no_grad()
def main() -> None:
    lorenz = tis.systems.Lorenz()
    line = torch.linspace(-2, 2, 1000, dtype=torch.float64)[:, None]
    x = tis.PointCloud.sample(lorenz.box, 20_000).points.detach()
    exact = tis.Flow(lorenz.field, 0.1, tolerance=1e-13)(x)
    print("| integrator | 20,000 Lorenz points | error | change with the batch | blow-ups |")
    print("|---|---|---|---|---|")
    for name, integrate in INTEGRATORS.items():
        few = integrate(lorenz.field, x[:10], 0.1)
        began = time.perf_counter()
        ends = integrate(lorenz.field, x, 0.1)
        seconds = time.perf_counter() - began
        # The solution of ẋ = x² is x/(1 − tx), so the starts from 1 on blow up within the time 1.
        try:
            errors = (integrate(torch.square, line, 1.0) - line / (1 - line)).abs()
            right = errors[line < 0.9] < 1e-5
            outcome = f"{right.double().mean():.0%} of the others right"
        except AssertionError:
            outcome = "raises"
        error, change = (ends - exact).abs().max(), (ends[:10] - few).abs().max()
        print(f"| {name} | {seconds:.2g} s | {error:.0e} | {change:.0e} | {outcome} |")


if __name__ == "__main__":
    main()

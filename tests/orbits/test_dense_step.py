"""One Newton step on a batch of orbits, against dense linear algebra."""

import pytest
import torch
from support import inner, uniform

import torchinvset as tis
from torchinvset.kernels.scan import Spans
from torchinvset.orbits import dense_step


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("ends", ["free", "pinned", "closed"])
def test_chain_takes_the_step_of_the_dense_least_squares_solution(
    ends, compiled, dim, device, monkeypatch
):
    monkeypatch.setattr(dense_step, "_COMPILED_DIMS", 10 * compiled)
    count, steps = 40, 6
    jacobians, defects = (
        2 * uniform(count, steps + 1, dim, dim),
        uniform(count, steps + 1, dim, seed=1) / 1e3,
    )
    damping, freedom = uniform(count).abs() / 10 + 0.01, uniform(steps + 1).abs() + 0.1
    equations = torch.zeros(count, steps, dim, steps + 1, dim, dtype=torch.float64)
    for k in range(steps):
        equations[:, k, :, k], equations[:, k, :, k + 1] = jacobians[:, k], -torch.eye(dim)
    equations, weights = equations.view(count, steps * dim, -1), 1 / freedom
    weights[0] += 1
    basis = torch.eye((steps + 1) * dim, dtype=torch.float64)
    if ends == "closed":
        basis[-dim:, :dim] = basis[:dim, :dim]
    basis = {"free": basis, "pinned": basis[:, dim:], "closed": basis[:, :-dim]}[ends]
    normal = equations.mT @ equations / damping[:, None, None] + torch.diag(
        weights.repeat_interleave(dim)
    )
    pull = equations.mT @ defects[:, :-1].reshape(count, -1, 1) / damping[:, None, None]
    expected = -basis @ torch.linalg.solve(basis.T @ normal @ basis, basis.T @ pull)

    points = torch.zeros(count * (steps + 1), dim, dtype=torch.float64, device=device)
    table = dense_step.Chain(inner(tis.systems.Linear()), points, ())
    spans, still = (
        Spans.packed(torch.full((count,), steps + 1, device=device)),
        table.points[:count] * 0,
    )
    table.linearized.copy_(torch.cat([defects, jacobians.flatten(2)], 2).flatten(0, 1))
    table.freedom.copy_(freedom.repeat(count))
    table.end_at(spans.last)
    if ends == "closed":
        table.step_closed(spans, damping.to(device), still)
    else:
        table.step(spans, damping.to(device), still, ends == "pinned")
    # The condition that closes an orbit is damped like its segments, so that step is a bit short.
    slack = 0.2 * expected.abs().max() if ends == "closed" else 1e-12
    found = table.points.cpu().reshape(count, -1, 1)
    assert (found - expected).abs().mean() < slack / 4

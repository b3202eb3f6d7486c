"""A scan gives the same results on tensors, as machine code and as a CUDA kernel."""

import pytest
import torch
from example_systems import every_operation
from support import uniform

from torchinvset.kernels.scan import CompiledScan, Scan, Spans, Step


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("fresh_device_checks")
@pytest.mark.parametrize("direction", [1, -1])
def test_fused_scan_equals_the_scan_on_tensors(gpu, direction):
    counts = torch.arange(150) % 7
    states, items = uniform(150, 16) / 4, uniform(16, int(counts.sum()), seed=1).T
    fused = CompiledScan(every_operation, states[:1], items[:1]).on(gpu)
    found = []
    for run, side in (Scan(every_operation), "cpu"), (fused, gpu):
        tables = [states.to(side, copy=True), items.to(side), torch.zeros_like(items, device=side)]
        taken = run(*tables, Spans.packed(counts.to(side)), direction)
        found.append([each.cpu() for each in (tables[0], tables[2], taken)])
    assert (found[0][2] < counts).any()  # some sequences stopped early
    torch.testing.assert_close(found[1], found[0], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("direction", [1, -1])
def test_scan_computes_a_running_sum_in_either_direction(direction):
    def step(state, item):
        return Step(state + item, state + item, stop=item[:, 0] > 0.9)

    counts = (uniform(300).abs() * 9).long()
    spans, items = Spans.packed(counts), uniform(int(counts.sum()), 1, seed=1)
    for runner in Scan(step), CompiledScan(step, items[:1], items[:1]):
        outputs = torch.zeros_like(items)
        taken = runner(items.new_zeros(300, 1), items, outputs, spans, direction)
        for part, sums, count in zip(
            items.split(counts.tolist()), outputs.split(counts.tolist()), taken, strict=True
        ):
            part, sums = (each if direction > 0 else each.flip(0) for each in (part, sums))
            assert count == (part[:, 0] <= 0.9).cumprod(0).sum()
            torch.testing.assert_close(sums[:count], part.cumsum(0)[:count])

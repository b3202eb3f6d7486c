"""Train a small recurrent network to remember two bits, and show how it does that.

The task is the flip-flop of Sussillo and Barak (2013): each output holds the sign of the last pulse
on its input. Without input the network is a map. Its invariant set has an attractor for each
memory, a saddle between each pair that one pulse links, and the orbits that join them.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchinvset as tis

BITS, LEAK = 2, 0.5


class Network(nn.Module):
    def __init__(self, units: int) -> None:
        super().__init__()
        self.recurrent, self.output = nn.Linear(units, units), nn.Linear(units, BITS)
        self.input = nn.Linear(BITS, units, bias=False)

    def forward(self, state: Tensor, pulses: Tensor | None = None) -> Tensor:
        drive = self.recurrent(state) + (0 if pulses is None else self.input(pulses))
        return torch.lerp(state, drive.tanh(), LEAK)


def trained(units: int, steps: int) -> tuple[Network, float]:
    """The network, and the share of bits that it had right in its last batch."""
    network = Network(units)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02, weight_decay=1e-4)
    for _ in range(steps):
        pulses = torch.randn(40, 64, BITS).sign() * (torch.rand(40, 64, BITS) < 0.08)
        pulses[0] = torch.randn(64, BITS).sign()
        state, memory, errors = torch.zeros(64, units), pulses[0], []
        for pulse in pulses:
            # Noise rewards memories that attract.
            state = network(state, 3 * pulse) + 0.05 * torch.randn_like(state)
            errors.append(network.output(state) - (memory := pulse.where(pulse != 0, memory)))
        optimizer.zero_grad()
        torch.stack(errors).square().mean().backward()
        optimizer.step()
    return network.double().requires_grad_(False), float(
        (torch.stack(errors).abs() < 1).double().mean()
    )


def draw(network: Network, result: tis.Result, rests: tis.PeriodicPoints, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")
    x, y = network.output(result.points).T
    ax.scatter(x, y, s=3, color="0.7", linewidths=0, label="invariant set")
    unstable = (rests.multipliers.abs() > 1).sum(1)
    for number, saddle in enumerate(rests.points[unstable == 1]):
        values, vectors = torch.linalg.eig(torch.func.jacrev(network)(saddle))
        way = vectors[:, values.abs().argmax()].real
        orbits = [torch.stack([saddle + 1e-4 * way, saddle - 1e-4 * way])]
        for _ in range(500):
            orbits.append(network(orbits[-1]))
        for side, orbit in enumerate(network.output(torch.stack(orbits, 1))):
            ax.plot(*orbit.T, color="C0", label=None if number or side else "connections")
    kinds = [("attractors", unstable == 0, "o", "k"), ("saddles", unstable == 1, "X", "C3")]
    for label, rows, marker, color in [*kinds, ("more unstable", unstable > 1, "^", "C1")]:
        x, y = network.output(rests.points[rows]).T
        ax.scatter(x, y, s=60, marker=marker, color=color, label=label, zorder=3)
    ax.set(xlabel="first output", ylabel="second output", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    figure.legend(loc="outside right center", frameon=False, markerscale=1.2)
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> tuple[tis.Result, tis.PeriodicPoints]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=32)
    parser.add_argument("--steps", type=int, default=300, help="of training")
    parser.add_argument("-n", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("memory-network.png"))
    options = parser.parse_args(arguments)
    with torch.random.fork_rng():
        torch.manual_seed(options.seed)
        network, right = trained(options.units, options.steps)
    print(f"{right:.1%} of the bits are right")
    box = [(-1, 1)] * options.units
    rests = tis.periodic_points(network, box, 1)
    result = tis.invariant_set(network, box, options.n)
    print(rests, result, sep="\n")
    draw(network, result, rests, options.plot)
    return result, rests


if __name__ == "__main__":
    main()

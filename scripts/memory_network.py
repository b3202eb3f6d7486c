"""Train a small recurrent network to remember two bits, and show how it does that.

The task is the flip-flop of Sussillo and Barak (2013): each output holds the sign of the last pulse
on its input. Without input the network is a map. Its invariant set has an attractor for each
memory, a saddle between each pair that one pulse switches, and the orbits that join them.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchinvset as tis

#: The number of bits to remember.
BITS = 2
#: The share of the way that the state moves toward its drive in one step.
LEAK = 0.5
#: A training batch has `BATCH` sequences of `DURATION` steps.
DURATION, BATCH = 40, 64
#: The chance of a pulse on each input in each step, and the size of a pulse.
PULSE_CHANCE, PULSE_SIZE = 0.08, 3
#: The noise on the state during training. It rewards memories that attract.
NOISE = 0.05
#: A connection is drawn from this far beside its saddle, for this many steps.
CONNECTION_OFFSET, CONNECTION_STEPS = 1e-4, 500


class Network(nn.Module):
    """A leaky recurrent network. Called without pulses, it is a map of its state."""

    def __init__(self, units: int) -> None:
        super().__init__()
        self.recurrent, self.output = nn.Linear(units, units), nn.Linear(units, BITS)
        self.input = nn.Linear(BITS, units, bias=False)

    def forward(self, state: Tensor, pulses: Tensor | None = None) -> Tensor:
        drive = self.recurrent(state) + (0 if pulses is None else self.input(pulses))
        return torch.lerp(state, drive.tanh(), LEAK)


def trained(units: int, steps: int) -> tuple[Network, float]:
    """Train a network. Return it, and the share of bits that it had right in its last batch."""
    network = Network(units)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02, weight_decay=1e-4)
    for _ in range(steps):
        errors = output_errors(network, units)
        optimizer.zero_grad()
        errors.square().mean().backward()
        optimizer.step()
    # A bit is ±1, so an output within 1 of it has the right sign.
    share_right = float((errors.abs() < 1).double().mean())
    return network.double().requires_grad_(False), share_right


def output_errors(network: Network, units: int) -> Tensor:
    """Run the network on random pulses, and return its `(DURATION, BATCH, BITS)` errors."""
    signs = torch.randn(DURATION, BATCH, BITS).sign()
    pulses = signs * (torch.rand(DURATION, BATCH, BITS) < PULSE_CHANCE)
    pulses[0] = torch.randn(BATCH, BITS).sign()  # the first step sets every bit
    state = torch.zeros(BATCH, units)
    memory = pulses[0]
    errors = []
    for pulse in pulses:
        state = network(state, PULSE_SIZE * pulse) + NOISE * torch.randn_like(state)
        memory = pulse.where(pulse != 0, memory)
        errors.append(network.output(state) - memory)
    return torch.stack(errors)


def connections(network: Network, saddle: Tensor) -> Tensor:
    """The `(2, steps, units)` orbits that leave a saddle either way along its unstable axis."""
    multipliers, vectors = torch.linalg.eig(torch.func.jacrev(network)(saddle))
    offset = CONNECTION_OFFSET * vectors[:, multipliers.abs().argmax()].real
    orbits = [torch.stack([saddle + offset, saddle - offset])]
    for _ in range(CONNECTION_STEPS):
        orbits.append(network(orbits[-1]))
    return torch.stack(orbits, 1)


def draw(
    network: Network, result: tis.Result, fixed_points: tis.PeriodicPoints, path: Path
) -> None:
    """Draw the invariant set, the fixed points and their connections, by the network's outputs."""
    figure, ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")
    x, y = network.output(result.points).T
    ax.scatter(x, y, s=3, color="0.7", linewidths=0, label="invariant set")
    unstable = (fixed_points.multipliers.abs() > 1).sum(1)
    for number, saddle in enumerate(fixed_points.points[unstable == 1]):
        for side, orbit in enumerate(network.output(connections(network, saddle))):
            ax.plot(*orbit.T, color="C0", label=None if number or side else "connections")
    kinds = [("attractors", unstable == 0, "o", "k"), ("saddles", unstable == 1, "X", "C3")]
    for label, rows, marker, color in [*kinds, ("more unstable", unstable > 1, "^", "C1")]:
        x, y = network.output(fixed_points.points[rows]).T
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
    fixed_points = tis.periodic_points(network, box, 1)
    result = tis.invariant_set(network, box, options.n)
    print(fixed_points, result, sep="\n")
    draw(network, result, fixed_points, options.plot)
    return result, fixed_points


if __name__ == "__main__":
    main()

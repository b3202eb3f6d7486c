"""Whether an orbit comes back: once, closely enough to close a cycle, or again and again."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..base.cube import wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..kernels.scan import Spans
from ..neighbors import Neighbors

SAMPLES = 256  # of an orbit in one test: the mean lag then scatters by about 0.02


def sampled(f: InnerMap, starts: Tensor, steps: int, random: Random) -> tuple[Tensor, Tensor]:
    """Samples, at uneven times, of the last seven eighths of the orbits that stay for `steps`.

    Also says which those are.
    """
    count, gaps = len(starts), (1 + random.uniform(SAMPLES) / 2) * (7 / 8 * steps / SAMPLES)
    gaps = gaps.round().clamp(min=1)
    gaps[0] = steps // 8
    spans = Spans.packed(torch.full((count,), SAMPLES, device=starts.device))
    samples, stayed, whole = f.simulate(starts, gaps.repeat(count), spans)
    lasted = stayed == gaps.sum()
    samples, whole = samples.view(count, SAMPLES, f.dim)[lasted], whole[lasted]
    if whole.any():  # a period near a multiple of T would look like a drift
        phases = random.uniform(int(whole.sum()) * SAMPLES).abs()
        samples[whole] = f.domain.carried_on(f(samples[whole], phases).nan_to_num())
    return samples, lasted


def steady(f: InnerMap, samples: Tensor, steps: int, random: Random) -> Tensor:
    """`stationary`, as far as the errors of so many steps let one tell."""
    return stationary(samples, f.jump + steps * f.accuracy, f.periodic, random)


def stationary(samples: Tensor, noise: float, periodic: tuple[int, ...], random: Random) -> Tensor:
    """Which `(B, SAMPLES, d)` orbits neither drift nor decay by more than `noise`.

    On an orbit that drifts, neighbours in space are neighbours in time (Kennel, 1997). Each
    principal axis is scaled to the same variance first, so chaos along one cannot hide another.
    """
    angles = math.pi * samples[..., list(periodic)]
    samples = torch.cat([samples, angles.cos()], 2)
    samples[..., list(periodic)] = angles.sin()
    samples = samples + noise * random.uniform(*samples.shape)
    _, sizes, axes = torch.linalg.svd(samples := samples - samples.mean(1, keepdim=True), False)
    whitened = samples @ axes.mT / sizes.clamp(min=10 * noise * SAMPLES**0.5)[:, None]
    whitened = whitened[..., : SAMPLES // 4]
    times, lags = torch.arange(SAMPLES, device=samples.device), []
    for part in whitened.split(16):
        distances = torch.cdist(part, part)
        distances.diagonal(dim1=1, dim2=2).fill_(math.inf)
        lags.append((distances.argmin(2) - times).abs().double().mean(1))
    # In random order the mean lag is a third of the samples. A quarter is four deviations less.
    # Among dozens of axes one slow one hardly decides who is nearest, but time is its multiple.
    clock = normalize(times - times.double().mean(), dim=0).to(whitened)
    trend = (clock @ whitened).square().sum(1)
    return (torch.cat(lags) > SAMPLES / 4) & (trend < 3 / 4)


def comes_back(orbit: Tensor, cell: float, periodic: tuple[int, ...]) -> bool:
    """Whether the orbit's end comes back to its beginning, closely for how far it roams."""
    third = len(orbit) // 3
    closest = Neighbors("kdtree", periodic).nearest(orbit[:third], orbit[-third:])[0].min()
    roamed = wrap(orbit - orbit[0], periodic).norm(dim=1).max()
    return bool(closest <= min(cell, 0.05 * float(roamed)))

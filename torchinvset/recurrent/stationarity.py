"""Tests of whether a long orbit is recurrent, for orbits that never close into a cycle.

An orbit is *stationary* if it neither drifts nor decays, as on a torus or a chaotic attractor. No
Jacobian tells a slow drift from a conserved quantity, so the test is statistical: on an orbit that
drifts, neighbours in space are also neighbours in time (Kennel, Phys. Rev. E 56, 316, 1997).
`sampled` takes the samples for that test, and `is_stationary_orbit` applies it. `comes_back` is a
simpler test, which asks for just one close return.
"""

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

#: The samples of one orbit in a test. The mean lag then scatters by about 0.02 of their number.
SAMPLES = 256
#: The first of so many parts of an orbit is not sampled, so that a transient can die away.
_TRANSIENT_PARTS = 8
#: A principal axis is scaled up only as far as if its spread were this many times the noise.
_LEAST_SPREAD_IN_NOISE = 10
#: The most principal axes that the test looks at. They must be far fewer than the samples.
_MOST_AXES = SAMPLES // 4
#: The orbits whose tables of distances are held at a time.
_ORBITS_AT_ONCE = 16
#: The least mean lag between nearest neighbours on a stationary orbit. In random order it is a
#: third of the samples, and a quarter is four standard deviations less than that.
_LEAST_LAG = SAMPLES / 4
#: An orbit drifts if a linear function of its position explains this share of the variance of time.
_MOST_TREND = 3 / 4
#: `comes_back` compares the first of so many parts of an orbit with the last.
_RETURN_PARTS = 3
#: A return is close if it misses by at most this share of the farthest that the orbit has gone.
_CLOSE_RETURN = 0.05


def sampled(f: InnerMap, starts: Tensor, steps: int, random: Random) -> tuple[Tensor, Tensor]:
    """Simulate from `(n, d)` starts for about so many `steps`, and sample the orbits that stay.

    Returns the `(B, SAMPLES, d)` samples of those B orbits, and `(n,)` flags that say which they
    are. The samples are at uneven times, and leave out the beginning of each orbit.
    """
    count = len(starts)
    mean_gap = (1 - 1 / _TRANSIENT_PARTS) * steps / SAMPLES
    gaps = ((1 + random.signed_uniform(SAMPLES) / 2) * mean_gap).round().clamp(min=1)
    gaps[0] = steps // _TRANSIENT_PARTS
    spans = Spans.packed(torch.full((count,), SAMPLES, device=starts.device))
    samples, stayed, stays_inside = f.simulate(starts, gaps.repeat(count), spans)
    lasted = stayed == gaps.sum()
    samples, flowing = samples.view(count, SAMPLES, f.dim)[lasted], stays_inside[lasted]
    # A flow's period near a multiple of T would look like a drift. So where the whole trajectory
    # stays inside, each sample moves on by a random part of a step.
    if flowing.any():
        phases = random.uniform(int(flowing.sum()) * SAMPLES)
        samples[flowing] = f.domain.carried_on(f(samples[flowing], phases).nan_to_num())
    return samples, lasted


def late_samples(
    f: InnerMap, starts: Tensor, steps: int, count: int, random: Random
) -> tuple[Tensor, Tensor]:
    """Simulate from `(n, d)` starts for about so many steps, with `count` looks in the second half.

    Returns the `(n, count, d)` looks, and `(n,)` flags for the orbits that stayed. The looks are at
    uneven times, so that they see all of any cycle.
    """
    gaps = (random.uniform(count) * steps / count).floor() + 1
    gaps[0] += steps // 2
    spans = Spans.packed(torch.full((len(starts),), count, device=starts.device))
    looks, stayed, _ = f.simulate(starts, gaps.repeat(len(starts)), spans)
    return looks.view(len(starts), count, f.dim), stayed == gaps.sum()


def is_stationary_orbit(f: InnerMap, samples: Tensor, steps: int, random: Random) -> Tensor:
    """`(B,)`: which orbits are `stationary`, apart from the errors that so many `steps` add up."""
    return stationary(samples, f.jump + steps * f.accuracy, f.periodic, random)


def stationary(samples: Tensor, noise: float, periodic: tuple[int, ...], random: Random) -> Tensor:
    """`(B,)`: which of the `(B, SAMPLES, d)` orbits neither drift nor decay by more than `noise`.

    Two tests must agree. A sample's nearest neighbour must be far from it in time, on average. But
    among dozens of axes, a single slow one hardly decides which sample is nearest. So time must
    also not be close to a linear function of the position.
    """
    whitened = _whitened(samples, noise, periodic, random)
    times = torch.arange(SAMPLES, device=samples.device)
    mean_lags = []
    for part in whitened.split(_ORBITS_AT_ONCE):
        distances = torch.cdist(part, part)
        distances.diagonal(dim1=1, dim2=2).fill_(math.inf)
        mean_lags.append((distances.argmin(2) - times).abs().double().mean(1))
    # The whitened axes are orthonormal, so this is the R² of a regression of time on them.
    unit_times = normalize(times - times.double().mean(), dim=0).to(whitened)
    trend = (unit_times @ whitened).square().sum(1)
    return (torch.cat(mean_lags) > _LEAST_LAG) & (trend < _MOST_TREND)


def _whitened(samples: Tensor, noise: float, periodic: tuple[int, ...], random: Random) -> Tensor:
    """The `(B, SAMPLES, k)` samples along each orbit's principal axes, all of the same variance.

    Chaos along one axis then cannot hide a drift along another. Random numbers of the size `noise`
    are added first, and drown any drift that is smaller.
    """
    # A periodic axis becomes a circle in two axes, so that it has no seam.
    angles = math.pi * samples[..., list(periodic)]
    samples = torch.cat([samples, angles.cos()], 2)
    samples[..., list(periodic)] = angles.sin()
    samples = samples + noise * random.signed_uniform(*samples.shape)
    centred = samples - samples.mean(1, keepdim=True)
    _, spreads, axes = torch.linalg.svd(centred, full_matrices=False)
    spreads = spreads.clamp(min=_LEAST_SPREAD_IN_NOISE * noise * SAMPLES**0.5)
    return (centred @ axes.mT / spreads[:, None])[..., :_MOST_AXES]


def comes_back(orbit: Tensor, within: float, periodic: tuple[int, ...]) -> bool:
    """Whether the last part of an `(L, d)` orbit returns to its first part.

    The return must come `within` that distance, and be close compared with how far the orbit goes.
    """
    part = len(orbit) // _RETURN_PARTS
    closest = Neighbors("kdtree", periodic).nearest(orbit[:part], orbit[-part:])[0].min()
    farthest = wrap(orbit - orbit[0], periodic).norm(dim=1).max()
    return bool(closest <= min(within, _CLOSE_RETURN * float(farthest)))

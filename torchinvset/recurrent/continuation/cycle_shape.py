"""The extent and the signature of a flow's closed orbit, by adaptive quadrature along it.

The period is cut into intervals, each with a sample at its start and one in its middle. An interval
is halved until Hermite's cubic through its ends predicts that middle. Means then come from
Simpson's rule, and the extent from the cubics.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .equations import Equations, Shape, following, waves

#: An interval is halved if its cubic misses the middle by more than this share of the amplitude.
_ACCURACY = 1e-5
#: No interval is halved more often than this, since at a kink that would never end.
_MOST_HALVINGS = 12
#: Nor are any halved once there are this many.
_MOST_INTERVALS = 20_000
#: Each cubic is looked at in this many places, for the orbit's extent.
_CUBIC_PLACES = 12
#: The waves of a signature span this many amplitudes, so that a few samples resolve them.
_WAVE_AMPLITUDES = 2.0
#: The place of the amplitude in a signature. The period and the parameter follow it.
AMPLITUDE = -3

#: Takes `(n,)` times to the `(n, 2, d)` points and velocities of an orbit.
Sampler = Callable[[np.ndarray], np.ndarray]


def cycle_shape(
    equations: Equations, sample: Sampler, edges: np.ndarray, value: float, size: float
) -> Shape:
    """The shape of an orbit, from first intervals whose `edges` run from 0 to the period.

    `size` is a rough amplitude.
    """
    steps, samples = _resolved(equations, sample, edges, _ACCURACY * size)
    points, velocities, period = samples[:, 0], samples[:, 1], edges[-1]
    # In Simpson's rule, the sample at the start of an interval also ends the one before.
    is_middle = np.arange(len(steps)) % 2 == 1
    shares = np.where(is_middle, 4 * steps, steps + np.roll(steps, 1)) / (3 * period)
    places = equations.embedded(points)
    centre = shares @ places
    amplitude = math.sqrt(shares @ ((places - centre) ** 2).sum(1)) + equations.family.fine.noise
    heights = waves((places - centre) / (_WAVE_AMPLITUDES * amplitude))
    # Rotating waves of opposite sense trace the same curve, and differ only in these moments.
    speeds = velocities @ np.cos(np.arange(equations.dim)) * period / (2 * math.pi * amplitude)
    moments = (shares * speeds) @ heights
    sizes = [amplitude, math.log(period) / 2, value]
    signature = np.concatenate([centre, shares @ heights, moments, sizes])
    is_excluded = bool(equations.family.excludes(equations.extended(points, value)).any())
    return Shape(*_extent(equations, points, velocities, steps), signature, is_excluded)


def _resolved(
    equations: Equations, sample: Sampler, edges: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray]:
    """The `(n,)` times from each sample to the next, and the `(n, 2, d)` samples.

    The samples are the starts and the middles of the intervals in turn.
    """
    times, lengths = edges[:-1], np.diff(edges)
    starts, middles = np.split(sample(np.concatenate([times, times + lengths / 2])), 2)
    for _ in range(_MOST_HALVINGS):
        ends = following(starts)
        cubic = equations.wrapped(ends[:, 0] - starts[:, 0]) / 2
        cubic += lengths[:, None] * (starts[:, 1] - ends[:, 1]) / 8
        misses = np.abs(equations.wrapped(middles[:, 0] - starts[:, 0]) - cubic).max(1)
        halved = np.flatnonzero(misses > accuracy)
        if not len(halved) or len(times) > _MOST_INTERVALS:
            break
        lengths[halved] /= 2
        quarters = times[halved] + lengths[halved] * np.array([[0.5], [1.5]])
        earlier, later = np.split(sample(quarters.ravel()), 2)
        starts = np.insert(starts, halved + 1, middles[halved], 0)
        middles[halved] = earlier
        middles = np.insert(middles, halved + 1, later, 0)
        times = np.insert(times, halved + 1, times[halved] + lengths[halved])
        lengths = np.insert(lengths, halved + 1, lengths[halved])
    return np.repeat(lengths / 2, 2), np.stack([starts, middles], 1).reshape(-1, *starts.shape[1:])


def _extent(
    equations: Equations, points: np.ndarray, velocities: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `(d,)` bounds of the Hermite cubics between samples that are `steps` apart in time.

    On a periodic axis the bounds may pass the seam, and are the whole axis if the orbit turns.
    """
    chords = equations.wrapped(following(points) - points)
    starts = points[0] + np.cumsum(chords, 0) - chords
    leaving, arriving = (
        each * steps[:, None] - chords for each in (velocities, following(velocities))
    )
    t = np.linspace(0, 1, _CUBIC_PLACES, endpoint=False)[:, None, None]
    curve = starts + t * chords + t * (1 - t) * ((1 - t) * leaving - t * arriving)
    low, high = curve.min((0, 1)), curve.max((0, 1))
    shift = equations.wrapped((low + high) / 2) - (low + high) / 2
    turns = np.abs(chords.sum(0)) > 1
    return np.where(turns, -1.0, low + shift), np.where(turns, 1.0, high + shift)

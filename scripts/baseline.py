"""The two methods that `benchmark.py` compares the library with.

One is the method of Junge and Kevrekidis's paper, written plainly. The other is stagger-and-step,
the usual way to find a chaotic saddle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

import torchinvset as tis

#: The number of earlier steps that L-BFGS remembers.
LBFGS_HISTORY = 10
#: The evaluations that L-BFGS may use for each step, on average. The limit is generous, so that the
#: number of steps ends the run.
EVALUATIONS_PER_STEP = 10
#: The powers of ten between which the size of a kick lies. A new start may be kicked by up to 1.
SMALLEST_KICK, LARGEST_KICK, LARGEST_FIRST_KICK = -15, -7.0, 0.0
#: After this many kicks without success, the orbit is given up and a new one is started.
MOST_KICKS = 100_000


def plain_minimize(system: tis.systems.System, n: int, steps: int) -> tuple[Tensor, float]:
    """Minimize the paper's energy from n random points, by `steps` iterations of torch's L-BFGS.

    Returns the `(n, d)` cloud and its energy per point. Nearest neighbours come from SciPy.
    """
    cloud = tis.PointCloud.sample(system.box, n).points

    def total() -> Tensor:
        images = system(cloud)
        sums = []
        for these, those in (cloud, images), (images, cloud):
            nearest = KDTree(those.detach().numpy()).query(these.detach().numpy(), workers=-1)[1]
            sums.append(torch.sum((these - those[nearest]) ** 2))
        return (sums[0] + sums[1]) / 2

    def closure() -> Tensor:
        cloud.grad = None
        loss = total()
        loss.backward()
        return loss

    # The loss is a sum and not a mean, and the tolerances are 0. Otherwise L-BFGS would stop early
    # at large n.
    optimizer = torch.optim.LBFGS(
        [cloud],
        max_iter=steps,
        max_eval=EVALUATIONS_PER_STEP * steps,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=LBFGS_HISTORY,
        line_search_fn="strong_wolfe",
    )
    optimizer.step(closure)
    return cloud.detach(), float(total().detach()) / n


def stagger_and_step(step: Callable[..., Any], box: tis.Box, lifetime: int) -> Callable[[int], Any]:
    """A compiled function that takes n, and returns `(n, d)` points near a chaotic saddle.

    The points form a pseudo-orbit, after Sweet, Nusse and Yorke, Phys. Rev. Lett. 86, 2261 (2001).
    A point that would leave the box within `lifetime` steps is first kicked until it would not, by
    1e-15 to 1e-7 with every power of ten as likely. `step(x)` must apply the map to an array in
    place.
    """
    low, high = box.low.numpy(), box.high.numpy()
    step = numba.njit(step)

    @numba.njit
    def steps_inside(x: np.ndarray, scratch: np.ndarray) -> int:
        """The number of steps for which x stays in the box, up to `lifetime`."""
        scratch[:] = x
        for time in range(lifetime):
            for axis in range(len(x)):
                if not low[axis] <= scratch[axis] <= high[axis]:
                    return time
            step(scratch)
        return lifetime

    @numba.njit
    def staggered(x: np.ndarray, largest: float, trial: np.ndarray, scratch: np.ndarray) -> bool:
        """Kick x in place, by up to 10^largest, and return whether it then stays long enough."""
        best = steps_inside(x, scratch)
        for _ in range(MOST_KICKS):
            if best == lifetime:
                return True
            size = 10.0 ** np.random.uniform(SMALLEST_KICK, largest)
            for axis in range(len(x)):
                trial[axis] = x[axis] + size * np.random.uniform(-1, 1)
            longer = steps_inside(trial, scratch)
            if longer > best:
                best = longer
                x[:] = trial
        return False

    @numba.njit
    def orbit(n: int) -> np.ndarray:
        np.random.seed(0)
        points = np.empty((n, len(low)))
        count = 0
        age = 0  # the steps since the orbit was started
        x, trial, scratch = low.copy(), low.copy(), low.copy()
        while count < n:
            if age == 0:
                x[:] = low + (high - low) * np.random.random(len(x))
            largest = LARGEST_KICK if age else LARGEST_FIRST_KICK
            age = age + 1 if staggered(x, largest, trial, scratch) else 0
            if age > lifetime:  # by now the orbit has come down the stable manifold
                points[count] = x
                count += 1
            step(x)
        return points

    orbit(1)  # compiles it, so that the caller does not time the compilation
    return orbit

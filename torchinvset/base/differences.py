"""The parts of finite differences that several modules share.

`evaluation/differences.py` says which difference formula is used where, and why.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: For each dtype, the step in inner coordinates of the probes that measure a function's noise. At
#: this step a smooth function's fourth differences vanish, and float32 rounding does not.
NOISE_STEP = {torch.float64: 3e-6, torch.float32: 1e-4}
#: A fourth difference divided by this is taken for the noise. The difference is about 8 times the
#: noise of its terms, so the estimate errs on the large side.
FOURTH_DIFFERENCE_PER_NOISE = 4


def inward_steps(points: Tensor, size: float) -> Tensor:
    """For each coordinate of the inner points, a step of this size toward the middle of the cube.

    A difference with these steps never leaves the cube, outside which a map may be undefined.
    """
    return -torch.full_like(points, size).copysign(points)


def shifted_along_axes(points: Tensor, steps: Tensor) -> Tensor:
    """The `(..., d, d)` copies of `(..., d)` points, of which copy j is moved along axis j."""
    return points[..., None, :] + steps.diag_embed()


def forward_jacobians(changes: Tensor, steps: Tensor) -> Tensor:
    """The `(n, d, d)` Jacobians of a function by forward differences with `(n, d)` steps.

    `changes[:, j]` is the change of the function's value when a point takes its step along axis j.
    """
    return (changes / steps[..., None]).mT


def noise_probes(samples: Tensor, step: float) -> Tensor:
    """The `(5, n, d)` points of a fourth difference around each of the `(n, d)` samples.

    They are evenly spaced on a line, with the sample at index 2. The direction of each line is
    another sample, which is arbitrary and yet the same every time.
    """
    offsets = samples.new_tensor([-2, -1, 0, 1, 2]) * step
    return samples + offsets[:, None, None] * samples.flip(0)


def fourth_differences(values: Tensor) -> Tensor:
    """The `(n, d)` absolute fourth differences of a function's values at `noise_probes`."""
    return values.diff(n=4, dim=0)[0].abs()

"""The few directions in which a cloud in many dimensions is wide."""

from __future__ import annotations

import torch
from torch import Tensor

_SAMPLE = 64  # points: more would hardly change the leading axes


def principal_axes(points: Tensor) -> Tensor:
    """Orthonormal rows, the widest direction first: as many as a sample has points or axes."""
    sample = points[:: len(points) // _SAMPLE + 1].double().nan_to_num(0, 0, 0)
    return torch.linalg.svd(sample - sample.mean(0), full_matrices=False).Vh

"""The directions in which a cloud is widest, by principal component analysis of a sample."""

from __future__ import annotations

import torch
from torch import Tensor

#: The most points that are analysed. More would hardly change the leading axes.
_SAMPLE = 64


def principal_axes(points: Tensor) -> Tensor:
    """Return `(k, d)` orthonormal rows for the `(n, d)` points, with the widest direction first.

    k is the smaller of d and the size of the sample. The result is in float64.
    """
    sample = points[:: len(points) // _SAMPLE + 1].double().nan_to_num(0, 0, 0)
    return torch.linalg.svd(sample - sample.mean(0), full_matrices=False).Vh

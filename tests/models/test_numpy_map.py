"""`NumpyMap` turns a function of NumPy arrays into a map of tensors."""

import numpy as np
import torch
from support import uniform

import torchinvset as tis


def test_numpy_map_has_a_gradient():
    f = tis.NumpyMap(lambda p: np.stack([np.sin(p[:, 0] * p[:, 1]), p[:, 0] ** 3], 1))
    assert torch.autograd.gradcheck(f, uniform(5, 2).requires_grad_())

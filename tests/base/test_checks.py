"""Arguments that cannot work are refused with a message that names the cause."""

import math

import numpy as np
import pytest
import torch
from support import solve

from torchinvset import systems


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"box": [(1, -1), (0, 1)]}, "low must be below high"),
        ({"box": [(0, math.inf), (0, 1)]}, "finite"),
        ({"box": (0, 1)}, "pair for each axis"),
        ({"n": 0}, "at least 1"),
        ({"n": 10.5}, "whole number"),
        ({"backend": "faiss"}, "kdtree"),
        ({"device": "cuda:99"}, "not available"),
        ({"dtype": torch.float16}, "float32"),
        ({"horizon": "long"}, "auto"),
        ({"n": 10**10}, "GB"),
        ({"horizon": 10**7}, "GB"),
        ({"box": [(0, 1)] * 5000}, "GB"),
        ({"checkpoint": "missing/run.npz"}, "does not exist"),
        ({"start": np.zeros((4, 3))}, "shape"),
    ],
)
def test_invariant_set_refuses_bad_arguments(arguments, cause):
    with pytest.raises((ValueError, TypeError, OSError), match=cause):
        solve(systems.Henon(), **arguments)

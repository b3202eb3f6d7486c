"""Guesses of cycles, cut from orbits that nearly return."""

import math

import torch

from torchinvset.recurrent import guesses


def test_best_returns_cuts_an_orbit_at_its_first_return(chebyshev):
    orbit = (math.tau / 7 * 2.0 ** torch.arange(10)).cos().double()
    assert guesses.best_returns(chebyshev.f, orbit[None, :, None]).periods.tolist() == [3]

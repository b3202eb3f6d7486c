"""The catalogue of a map's cycles whose periods divide a given one."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...base.cube import wrap
from ...base.randomness import Random
from ...evaluation.inner_map import InnerMap
from ...neighbors import Neighbors
from ...neighbors.subsets import thin
from ..continuum import CONTINUUM_SPACING, DEGENERATE_RADIUS, on_continuum
from ..cycles import Cycles
from ..shooting import STEPS_FROM_AFAR, close
from .base import Catalogue

#: The numbers in a signature. With so many, two different cycles never agree by chance.
_FEATURES = 4
#: The largest wave number in a signature, in half-waves per inner unit.
_WAVE_NUMBER = 3
#: About the most that a signature changes by, over the distance that its cycle moves.
_SIGNATURE_SLOPE = 8
#: Two solutions for one cycle may differ by this distance, however small the map's noise is.
_LEAST_SAME = 1e-9
#: Two solutions for one cycle may differ by this many times the map's noise.
_SAME_NOISES = 300
#: A degenerate cycle is located only to the square root of the noise. One that just passes as
#: regular is taken to be located this many times better.
_NEARLY_DEGENERATE = 10


class MapCycles(Catalogue):
    """Every cycle has `period` segments, so one with a lower least period is run through again.

    A regular cycle is kept once. Single points of two long cycles may agree to all digits, so
    cycles are compared by their *signatures*: the means of a few random waves over their points.
    A degenerate cycle is too blurred for that, and is kept once from each of its points.
    """

    free_period, newton_steps = False, STEPS_FROM_AFAR

    def __init__(self, f: InnerMap, period: int, neighbors: Neighbors, random: Random) -> None:
        super().__init__(f)
        self.period, self._neighbors = period, neighbors
        #: For each degenerate cycle, whether it stands alone or only samples a continuum.
        self.isolated = f.samples.new_zeros(0, dtype=torch.bool)
        #: Points of regular cycles that are closer than this are the same.
        self.same = max(_LEAST_SAME, _SAME_NOISES * f.noise, f.noise**0.5 / _NEARLY_DEGENERATE)
        # The last row has the phases. A wave must fit a periodic axis a whole number of times.
        self._waves = random.signed_uniform(f.dim + 1, _FEATURES) * _WAVE_NUMBER
        integers = torch.arange(1.0, _FEATURES + 1, dtype=torch.float64, device="cpu")
        for axis in f.periodic:
            self._waves[axis] = integers.roll(axis) * self._waves[axis].sign()
        self._signatures = self._signatures_of(self.regular)

    @property
    def isolated_count(self) -> int:
        return len(self.regular) + int(self.isolated.sum())

    def admit_fixed_points(self, points: Tensor) -> None:
        """Admit `(m, d)` fixed points that are known to rounding level.

        One that Newton's method loses, as it does at an infinite slope, is kept as it is.
        """
        if len(self.degenerate) and len(points):
            distances = self._neighbors.nearest(self.degenerate.heads, points)[0]
            points = points[distances > CONTINUUM_SPACING]
        cycles = self._new(self.f, Cycles.of(points[:, None].repeat(1, self.period, 1)))
        if len(cycles):
            true = close(self.f, cycles)[1]
            self.admit(cycles[true])
            self._keep(self._new(self.f, cycles[~true]), Cycles.none(self.f))

    def least_periods(self, cycles: Cycles, same: float) -> Tensor:
        """`(m,)`: the fewest steps after which each cycle repeats itself to within `same`."""
        points = cycles.stacked(self.period)
        periods = torch.full((len(cycles),), self.period, device=points.device)
        for divisor in range(self.period - 1, 0, -1):
            if self.period % divisor == 0:
                apart = wrap(points - points.roll(divisor, 1), self.f.periodic).norm(dim=2).amax(1)
                periods[apart < same] = divisor
        return periods

    def degenerate_labels(self) -> Tensor:
        """`(m,)`: for each entry of `degenerate`, the first entry that starts on the same cycle."""
        points = self.degenerate.stacked(self.period)
        if not len(points):
            return self.isolated.long()
        distances, entries = self._neighbors.nearest(self.degenerate.heads, points.flatten(0, 1))
        # The cycles of a continuum lie arbitrarily close together, so they must agree more exactly.
        same = torch.where(self.isolated, DEGENERATE_RADIUS, self.same)[:, None]
        matches = distances.view(-1, self.period) < same
        return entries.view(-1, self.period).where(matches, len(points)).amin(1)

    def _signatures_of(self, cycles: Cycles) -> Tensor:
        angles = cycles.stacked(self.period) @ self._waves[:-1] + self._waves[-1]
        return (math.pi * angles).sin().mean(1)

    def _new(self, f: InnerMap, found: Cycles) -> Cycles:
        signatures, same = self._signatures_of(found), _SIGNATURE_SLOPE * self.same
        neighbors = Neighbors("kdtree")
        if len(self._signatures) and len(found):
            new = neighbors.index(self._signatures).query(signatures, 1, same)[0][:, 0].isinf()
            found, signatures = found[new], signatures[new]
        return found[thin(signatures, same, neighbors)]

    def _keep(self, regular: Cycles, degenerate: Cycles) -> None:
        signatures = torch.cat([self._signatures, self._signatures_of(regular)])
        self.regular, self._signatures = self.regular + regular, signatures
        if len(degenerate):
            self._keep_degenerate(degenerate.stacked(self.period))

    def _keep_degenerate(self, new: Tensor) -> None:
        """Of nearby degenerate cycles keep the one with the least defect, and thin a continuum."""
        f, neighbors, period = self.f, self._neighbors, self.period
        times = torch.arange(period, device=new.device)
        starts = thin(new.flatten(0, 1), self.same, neighbors)
        rotated = new[(starts // period)[:, None], (starts[:, None] + times) % period]
        points = torch.cat([self.degenerate.stacked(period), rotated])
        defects = wrap(f(points) - points.roll(-1, 1), f.periodic).abs().flatten(1).amax(1)
        points = points[defects.argsort(stable=True)]
        cycles = Cycles.of(points[thin(points[:, 0], DEGENERATE_RADIUS, neighbors, in_order=True)])
        continuum = on_continuum(f, cycles, period)
        alone, spread = cycles[~continuum], cycles[continuum]
        kept = alone + spread[thin(spread.heads, CONTINUUM_SPACING, neighbors)]
        self.degenerate, self.isolated = kept, torch.arange(len(kept), device="cpu") < len(alone)

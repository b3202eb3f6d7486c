"""True orbits on the centre manifold of a centre that also has an unstable direction.

That manifold holds every combination of the centre's amplitudes. On one level of the energy it is
a sphere, which is filled with tori. No simulation stays on it, and no orbit on it leads to another.

The manifold is a graph over the amplitudes, and a polynomial is fitted to that graph. A simulation
that is put back on the polynomial after each step gives a pseudo-orbit, which Newton's method makes
true. The two ends of the true orbit are *loose*: they are as far off the manifold as the polynomial
is. Inward from each end that error dies away exponentially. The polynomial begins as 0, and is
fitted to the middles of short orbits that were solved with the fit before.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.cube import confine, in_cube, wrap
from ..base.randomness import Random
from ..evaluation.inner_map import InnerMap
from ..orbits.newton import Newton
from ..orbits.paths import Paths
from .centres import Centre

# The fit.
#: The polynomial's degree is the highest, up to this one, that has at most `_MOST_TERMS` terms.
_HIGHEST_DEGREE = 5
#: More terms would need more orbits to fit them.
_MOST_TERMS = 130
#: The orbits that are solved in each round of the fit.
_FIT_ORBITS = 96
#: For each round, the e-folding times from an orbit's ends to the points that are fitted. The first
#: orbits are short, since their guesses are poor.
_FIT_EFOLDINGS = (1.5, 3, 5)
#: The steps on each side of an orbit's middle that are fitted too.
_FIT_STEPS = 3
#: The weight of the coefficients' squares in the fit. On one level, some terms are not independent.
_RIDGE = 1e-7
#: The defect to which orbits are solved for the fit, and pieces before they are joined.
_ROUGH_TOLERANCE = 1e-6

# Points on the level.
#: The radii at which a ray from the centre is searched for the level. They are even on a
#: logarithmic scale, from the least to the largest, since the level may be very near the centre.
_RADII, _LEAST_RADIUS, _LARGEST_RADIUS = 48, 1e-4, 4.0
#: The steps toward the level that bring a point of the polynomial onto it.
_LEVEL_STEPS = 3

# Orbits.
#: The iterations that invert one step. Each gains about a digit.
_INVERSE_ITERATIONS = 4
#: A long orbit grows by this many steps at a time. A longer guess would be too far out of phase.
_PIECE_STEPS = 64
#: Each such piece is solved with a loose end of this many e-folding times, which is then dropped.
_PIECE_EFOLDINGS = 8
#: An orbit that comes this near to a face of the box may well cross it.
_NEAR_FACE = 0.02


class Orbits(NamedTuple):
    """The outcome of solving m orbits. One that is neither true nor lost has left the box."""

    #: `(m, L, d)`: their points.
    points: Tensor
    #: `(m,)`: which are true orbits in the box.
    true: Tensor
    #: `(m,)`: for which Newton's method has failed, although they kept clear of the box's faces.
    lost: Tensor


class CentreManifold:
    """The centre manifold of `centre`, on the level of `f` if that has one.

    Making it solves a few hundred short orbits. The same arguments always give the same fit.
    """

    def __init__(self, f: InnerMap, centre: Centre) -> None:
        self._f, self._free, self.centre = f, f.unconstrained or f, centre
        #: The steps in which the weakest direction across the manifold grows or decays by e.
        self.efolding = 1 / float(centre.rates.abs().min())
        # The coordinates on the manifold are the amplitudes' real parts, then their imaginary ones.
        self._basis = torch.cat([centre.modes.real, -centre.modes.imag])
        self._dual = torch.cat([centre.amplitudes.real, centre.amplitudes.imag])
        cos, sin = centre.frequencies.cos().diag(), centre.frequencies.sin().diag()
        self._turn_back = torch.cat([torch.cat([cos, -sin], 1), torch.cat([sin, cos], 1)])
        self._factors = _monomials(len(self._basis))
        self._scale, self._weights = 1.0, self._basis.new_zeros(len(self._factors), f.dim)
        #: Whether the level cuts a whole sphere from it, well inside the box. Every orbit on that
        #: sphere then stays in the box for ever.
        self.is_enclosed = False
        self._fit()

    def scattered(self, count: int, random: Random) -> Tensor:
        """Return up to `count` points in the box near the manifold, with random amplitudes."""
        f = self._f
        rays = random.directions(count, len(self._basis))
        rays = rays / rays.norm(dim=1, keepdim=True)
        if f.level is None:
            reach = 1 / (rays @ self._basis).abs().amax(1, keepdim=True)
            return self.nearest(self._lifted(rays * reach * random.uniform(count, 1)))
        ends = math.log10(_LEAST_RADIUS), math.log10(_LARGEST_RADIUS)
        radii = torch.logspace(*ends, _RADII, dtype=rays.dtype, device=rays.device)
        points = self._lifted((rays[:, None] * radii[:, None]).flatten(0, 1))
        heights = f.level.values(f.units.to_user(points))[:, 0].view(count, _RADII)
        crossed, first = (heights[:, 1:] * heights[:, :1] < 0).max(1)
        return self.nearest(points.view(count, _RADII, -1)[crossed, first[crossed]])

    def nearest(self, points: Tensor) -> Tensor:
        """Move `(n, d)` points onto the polynomial and the level, and return those in the box."""
        f = self._f
        points = self._lifted(self._coordinates(points))
        if f.level and len(points):
            for _ in range(_LEVEL_STEPS):
                points = f.units.to_inner(f.level.nearer(f.units.to_user(points)))
                points = self._lifted(self._coordinates(points))
        return points[in_cube(points)]

    def through(self, points: Tensor, before: int, after: int, rough: bool = False) -> Orbits:
        """Solve orbits that pass near `(m, d)` points, with so many steps before and after them."""
        past = self._guessed(points, before, backward=True).flip(1)
        guesses = torch.cat([past[:, :-1], self._guessed(points, after)], 1)
        return self._solved(guesses, rough, held=before)

    def prolonged(self, orbits: Tensor, length: int) -> Orbits:
        """Continue `(m, L, d)` true orbits, piece by piece, until they have `length` points."""
        loose = math.ceil(_PIECE_EFOLDINGS * self.efolding)
        grown = orbits.new_zeros(len(orbits), length, self._f.dim)
        grown[:, : orbits.shape[1]] = orbits
        rows = torch.arange(len(orbits), device=orbits.device)
        true, lost = torch.zeros(2, len(orbits), dtype=torch.bool, device=orbits.device)
        end = orbits.shape[1]
        while end < length and len(rows):
            begin = max(end - 1 - loose, 0)
            end = min(end + max(_PIECE_STEPS, loose), length)
            guesses = self._guessed(grown[rows, begin], end - begin - 1)
            piece = self._solved(guesses, rough=True, held=0)
            grown[rows, begin:end], lost[rows] = piece.points, piece.lost
            rows = rows[piece.true]
        grown[rows], true[rows], lost[rows] = self._solved(grown[rows], rough=False)
        return Orbits(grown, true, lost)

    def _fit(self) -> None:
        """Fit the polynomial in several rounds, and see whether the sphere `is_enclosed`."""
        f = self._f
        random = Random(0, f.units.device, torch.float64)
        for efoldings in _FIT_EFOLDINGS:
            loose = math.ceil(efoldings * self.efolding)
            half = loose + _FIT_STEPS
            orbits = self.through(self.scattered(_FIT_ORBITS, random), half, half, rough=True)
            points = orbits.points[orbits.true, loose:-loose].flatten(0, 1)
            if not len(points):
                return
            coordinates = self._coordinates(points)
            self._scale = float(coordinates.norm(dim=1).max())
            terms = self._terms(coordinates)
            heights = wrap(points - self.centre.point - coordinates @ self._basis, f.periodic)
            normal = terms.mT @ terms
            normal.diagonal().add_(_RIDGE * len(points))
            self._weights = torch.linalg.solve(normal, terms.mT @ heights)
        if f.level and int(orbits.true.sum()) == _FIT_ORBITS:
            self.is_enclosed = bool(in_cube(orbits.points.flatten(0, 1), -_NEAR_FACE).all())

    def _solved(self, guesses: Tensor, rough: bool, held: int | None = None) -> Orbits:
        """Make `(m, L, d)` pseudo-orbits true, and move their points at the time `held` least."""
        f, count = self._f, len(guesses)
        true, lost = torch.zeros(2, count, dtype=torch.bool, device=guesses.device)
        rows = self._keeps_within(guesses, _NEAR_FACE).nonzero()[:, 0]
        orbits = confine(guesses.nan_to_num(), f.periodic)
        if len(rows):
            newton = Newton(max(f.tolerance, _ROUGH_TOLERANCE) if rough else f.tolerance)
            times = None if held is None else torch.full_like(rows, held)
            paths, true[rows], _ = newton.solve(f, Paths.of(orbits[rows]), times)
            orbits[rows] = paths.values.view(len(rows), -1, f.dim)
            lost[rows] = ~true[rows] & self._keeps_within(guesses[rows], -_NEAR_FACE)
        return Orbits(orbits, true, lost)

    def _keeps_within(self, orbits: Tensor, margin: float) -> Tensor:
        """Return which of the `(m, L, d)` orbits keep within `margin` of the allowed region."""
        walled = [axis for axis in range(self._f.dim) if axis not in self._f.periodic]
        inside = (orbits[..., walled].abs() <= 1 + margin).flatten(1).all(1)
        if len(orbits) and (avoid := self._f.domain.avoid_between):
            inside &= ~avoid(orbits.flatten(0, 1).nan_to_num()).view(len(orbits), -1).any(1)
        return inside & orbits.isfinite().flatten(1).all(1)

    def _guessed(self, starts: Tensor, steps: int, backward: bool = False) -> Tensor:
        """Return `(m, steps + 1, d)` pseudo-orbits on the polynomial, from `(m, d)` starts on."""
        points, coordinates = [starts], self._coordinates(starts)
        for _ in range(steps):
            coordinates = self._earlier(coordinates) if backward else self._later(coordinates)
            points.append(self._lifted(coordinates))
        self._f.effort.solving += len(starts) * steps * self._free.effort.step
        return torch.stack(points, 1)

    def _later(self, coordinates: Tensor) -> Tensor:
        """Return the coordinates one step later. They are NaN once a point has left the box."""
        points = self._lifted(coordinates)
        inside = in_cube(points, _NEAR_FACE)
        images = self._free(points.where(inside[:, None], self.centre.point))
        return self._coordinates(images.where(inside[:, None], torch.nan))

    def _earlier(self, coordinates: Tensor) -> Tensor:
        """Return the coordinates one step earlier, by the chord method, which needs no inverse."""
        earlier = coordinates @ self._turn_back
        for _ in range(_INVERSE_ITERATIONS):
            earlier = earlier + (coordinates - self._later(earlier)) @ self._turn_back
        return earlier

    def _coordinates(self, points: Tensor) -> Tensor:
        return wrap(points - self.centre.point, self._f.periodic) @ self._dual.mT

    def _lifted(self, coordinates: Tensor) -> Tensor:
        """Return the `(n, d)` points of the polynomial that have these coordinates."""
        points = self.centre.point + coordinates @ self._basis
        return wrap(points + self._terms(coordinates) @ self._weights, self._f.periodic)

    def _terms(self, coordinates: Tensor) -> Tensor:
        """Return the `(n, terms)` values of the polynomial's monomials."""
        padded = torch.nn.functional.pad(coordinates / self._scale, (0, 1), value=1.0)
        return padded[:, self._factors].prod(2)


def _monomials(variables: int) -> Tensor:
    """Return the monomials of degree 2 and more, each as a row with the indices of its factors.

    The index `variables` stands for a factor of 1.
    """
    for degree in range(_HIGHEST_DEGREE, 1, -1):
        rows = combinations_with_replacement(range(variables + 1), degree)
        factors = [row for row in rows if row[1] < variables]
        if len(factors) <= _MOST_TERMS:
            break
    return torch.tensor(factors, device="cpu")

"""Random Hamiltonians on one level of the energy, each with its invariant set found another way.

`random_hamiltonian` draws a saddle times one or two centres, coupled by random cubic terms:

    H = Σ p_i² / 2 − λ² q_0² / 2 + Σ ω_i² q_i² / 2 + Σ c_ijk q_i q_j q_k.

A little above the saddle's energy, all that stays near the saddle is the level's part of the centre
manifold: a closed orbit for one centre, and a 3-sphere for two. The reference finds points of it
with NumPy and SciPy alone. It fixes the centres' coordinates, and bisects on q_0 between the orbits
that leave to the left and those that leave to the right. The orbit between them tends to the set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

import torchinvset as tis

#: The ranges of the saddle's rate λ, of the frequencies ω, and of the energy above the saddle.
RATES, FREQUENCIES, ENERGIES = (0.7, 1.5), (0.8, 2.0), (0.02, 0.1)
#: The standard deviation of the cubic coefficients, before they are made symmetric.
COUPLING = 0.12
#: The box is this many times as wide as the linear system's set along each centre's axes.
BOX_FACTOR = 1.5
#: The reference follows this many orbits for each centre beyond the first, and at least one.
REFERENCE_ORBITS = 150
#: Its Runge-Kutta step, and its number of bisections, which reach rounding.
TIME_STEP, BISECTIONS = 0.05, 48
#: An orbit is sampled between these numbers of e-folding times. By the first it is within 1e-5 of
#: the set, and by the second the bisection's error has not yet grown to that.
SETTLED, UNSETTLED = 11, 20
#: A right answer is within this many of its spacings of every point of the reference.
SPACINGS = 2
#: Its points take at least this many e-folding times to leave, in either direction of time.
LEAST_STAY = 9


@dataclass(frozen=True)
class Hamiltonian:
    """One model. A point has the positions q, the saddle's first, and then the momenta p."""

    #: `(m,)`: the potential's second derivatives at the origin, −λ² and then each ω².
    stiffness: np.ndarray
    #: `(m, m, m)`: the symmetric coefficients c.
    cubic: np.ndarray
    energy: float

    @property
    def flow(self) -> tis.Flow:
        stiffness, cubic = torch.from_numpy(self.stiffness), torch.from_numpy(self.cubic)

        def field(points: Tensor) -> Tensor:
            q, p = points.chunk(2, -1)
            pairs = (q[:, :, None] * q[:, None, :]).flatten(1)
            return torch.cat([p, -stiffness * q - 3 * pairs @ cubic.flatten(0, 1)], -1)

        return tis.Flow(field)

    def constraint(self, points: Tensor) -> Tensor:
        """Return the energy of `(n, 2m)` points, less that of the level."""
        stiffness, cubic = torch.from_numpy(self.stiffness), torch.from_numpy(self.cubic)
        q, p = points.chunk(2, -1)
        pairs = (q[:, :, None] * q[:, None, :]).flatten(1)
        potential = q * (stiffness * q / 2 + pairs @ cubic.flatten(0, 1))
        return (p * p / 2 + potential).sum(-1) - self.energy

    @property
    def box(self) -> list[tuple[float, float]]:
        speed = BOX_FACTOR * (2 * self.energy) ** 0.5
        halves = [*(speed / np.abs(self.stiffness) ** 0.5), *[speed] * len(self.stiffness)]
        return [(-half, half) for half in halves]

    def reference(self, random: np.random.Generator) -> np.ndarray:
        """Return `(n, 2m)` points of the invariant set, from all over it."""
        m, count = len(self.stiffness), max(REFERENCE_ORBITS * (len(self.stiffness) - 2), 1)
        rays = random.normal(size=(count, 2 * m))
        rays[:, [0, m]] = 0
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        rays[:, :m] /= np.abs(self.stiffness) ** 0.5
        low, high = (np.full(count, end / 2) for end in self.box[0])
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            orbits = self._orbits(self._on_level(rays, middle), 2 * UNSETTLED)
            right = orbits[-1, :, 0] > 0
            low, high = np.where(right, low, middle), np.where(right, middle, high)
        points = orbits[self._steps(SETTLED) : self._steps(UNSETTLED)]
        return points[:, (np.abs(points[..., 0]) < self.box[0][1]).all(0)].reshape(-1, 2 * m)

    def fault(self, result: tis.Result, random: np.random.Generator) -> str:
        """Return what is wrong with a result of `invariant_set`, or "" if it is right."""
        points = result.points.numpy()
        if not len(points):
            return "it has no points"
        gap = KDTree(points).query(self.reference(random))[0].max()
        if gap > SPACINGS * result.spacing:
            return f"it has a gap of {gap:.3g} at a spacing of {result.spacing:.3g}"
        # Turning the momenta round runs an orbit backward.
        mirrored = points * np.repeat([1, -1], len(self.stiffness))
        ends = self._orbits(np.concatenate([points, mirrored]), LEAST_STAY)[-1]
        leaving = int((np.abs(ends[:, 0]) >= self.box[0][1]).sum())
        return f"the orbits of {leaving} points leave" if leaving else ""

    def _on_level(self, rays: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the points at which the rays, from these values of q_0, meet the level."""
        bases = np.zeros_like(rays)
        bases[:, 0], radii = offsets, np.full((len(rays), 1), (2 * self.energy) ** 0.5)
        for _ in range(BISECTIONS):
            excess = self.constraint(torch.from_numpy(bases + radii * rays)).numpy()[:, None]
            radii -= excess / radii
        return bases + radii * rays

    def _steps(self, efoldings: float) -> int:
        return round(efoldings / (-self.stiffness[0]) ** 0.5 / TIME_STEP)

    def _orbits(self, points: np.ndarray, efoldings: float) -> np.ndarray:
        """Return `(steps, n, 2m)` orbits, each of which stops when q_0 leaves the box."""
        m = len(self.stiffness)

        def field(x: np.ndarray) -> np.ndarray:
            q = x[:, :m]
            pairs = (q[:, :, None] * q[:, None, :]).reshape(len(x), -1)
            force = -self.stiffness * q - 3 * pairs @ self.cubic.reshape(-1, m)
            return np.concatenate([x[:, m:], force], 1)

        orbits = [points]
        for _ in range(self._steps(efoldings)):
            x = orbits[-1]
            inside = np.abs(x[:, :1]) < self.box[0][1]
            if inside.any():
                a = field(x)
                b = field(x + TIME_STEP / 2 * a)
                c = field(x + TIME_STEP / 2 * b)
                x = x + inside * TIME_STEP / 6 * (a + 2 * b + 2 * c + field(x + TIME_STEP * c))
            orbits.append(x)
        return np.stack(orbits)


def random_hamiltonian(random: np.random.Generator) -> Hamiltonian:
    """Draw a model. Give its `flow`, `box` and `constraint` to `invariant_set`, and ask `fault`."""
    m = int(random.integers(2, 4))
    stiffness = np.r_[-(random.uniform(*RATES) ** 2), random.uniform(*FREQUENCIES, m - 1) ** 2]
    cubic = COUPLING * random.normal(size=(m, m, m))
    cubic = (cubic + cubic.transpose(1, 2, 0) + cubic.transpose(2, 0, 1)) / 3
    cubic = (cubic + cubic.transpose(0, 2, 1)) / 2
    return Hamiltonian(stiffness, cubic, random.uniform(*ENERGIES))


def verdicts(random: np.random.Generator) -> dict[str, str]:
    """Draw a model, and return "right", "WRONG", or the status of a run in doubt."""
    model = random_hamiltonian(random)
    result = tis.invariant_set(model.flow, model.box, constraint=model.constraint, progress=False)
    if result.status not in ("converged", "finite", "empty"):
        return {"invariant_set": str(result.status)}
    return {"invariant_set": "WRONG" if model.fault(result, random) else "right"}

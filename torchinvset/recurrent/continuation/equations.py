"""The equations that an equilibrium or a cycle solves, as the parameter varies.

An orbit is given by N *nodes*, which are points on it. Its vector of *unknowns* holds the nodes one
after another, then for a closed orbit of a flow the durations between them, and last the parameter.
On a periodic axis the unknowns are never wrapped, so they change smoothly along a branch.

The stability of every kind of orbit is given by its *exponents*. For an equilibrium those are the
eigenvalues, and for a cycle the logarithms of the multipliers. So an exponent is unstable if its
real part is positive.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.cube import without_seams
from ...evaluation.prepared_family import PreparedFamily
from .matrices import Entries, Factorization, generic, log_eigenvalues

#: A defect counts as 0 below this, relative to the slopes, however small the system's noise is.
_LEAST_TOLERANCE = 1e-12
#: Otherwise it counts as 0 below this many times the noise.
_NOISES_IN_TOLERANCE = 30
#: It also counts as 0 below this many times the tolerance of an integration.
_INTEGRATION_ERRORS_IN_TOLERANCE = 10
#: The usual error of an integration is this share of such a defect, since its estimate is cautious.
_USUAL_INTEGRATION_ERROR = 1e-3
#: An equation's slope is not taken for less than this share of its typical slope in the box.
_LEAST_SLOPE = 1e-3
#: This is added to an equation's scale, so that dividing by it is safe.
_TINY = 1e-300
#: The longest step changes no node and not the parameter by more than this, in inner coordinates.
#: So a branch has at least 50 points across the interval, which look smooth in a picture.
LONGEST_STEP = 0.04
#: The number of waves in a signature. With so many, two different orbits never agree by chance.
_WAVES = 4


class Linearization(NamedTuple):
    """The defects of an orbit's N equations, and their derivatives."""

    #: `(N, d)`: how far each node's image is from the next node, or an equilibrium's velocity.
    defects: np.ndarray
    #: `(N, d, d + 1)`: the derivative of each image by its node, and then by the parameter.
    jacobians: np.ndarray
    #: `(N, d)`: for a closed orbit of a flow, the velocity at each node.
    velocities: np.ndarray | None = None


class Shape(NamedTuple):
    """What an orbit looks like, whichever of its points is its first node."""

    #: `(d,)` each: the least and the greatest value of each coordinate along the orbit.
    low: np.ndarray
    high: np.ndarray
    #: A few numbers, the parameter last, that differ between any two orbits and vary smoothly.
    signature: np.ndarray
    #: Whether the orbit meets a point that is to be avoided.
    is_excluded: bool


class Equations(ABC):
    """The equations of one kind of orbit in one family, for any number of nodes."""

    #: The largest defect of a solution, relative to the slopes.
    tolerance: float
    #: The relative errors with which the system's values and its Jacobians are computed.
    noise: float
    slope_error: float

    def __init__(self, family: PreparedFamily) -> None:
        self.family, self.dim = family, family.dim
        self._periodic = list(family.periodic)

    def nodes(self, unknowns: np.ndarray) -> np.ndarray:
        """A view of the `(N, d)` nodes among the unknowns."""
        return unknowns[:-1].reshape(-1, self.dim)

    @abstractmethod
    def period(self, unknowns: np.ndarray) -> float:
        """The period, in steps of the map. It is 0 for an equilibrium."""

    @abstractmethod
    def linearized(self, unknowns: np.ndarray) -> Linearization:
        """Evaluate the system at the nodes. Where it is undefined, the result is not finite."""

    def defect_scales(self, unknowns: np.ndarray, linear: Linearization) -> np.ndarray:
        """`(N, d)`: the sizes to which the defects are relative."""
        return np.abs(linear.jacobians).max(2) + 1

    def relative_defect(self, unknowns: np.ndarray, linear: Linearization) -> float:
        """The largest defect, as a multiple of what a solution may have."""
        defects = np.abs(linear.defects) / self.defect_scales(unknowns, linear)
        return float(defects.max()) / self.tolerance

    def factorization(
        self, unknowns: np.ndarray, linear: Linearization, normal: np.ndarray
    ) -> Factorization:
        """The Jacobian of the equations, with the row `normal` below it to make it square."""
        size = len(unknowns)
        border = Entries(size - 1, np.arange(size), normal)
        return Factorization(size, *self._entries(unknowns, linear), border)

    def weights(self, unknowns: np.ndarray) -> np.ndarray:
        """The weight of each unknown in the arclength, whose square is a mean over the nodes."""
        weights = np.full(len(unknowns), self.dim / (len(unknowns) - 1))
        weights[-1] = 1
        return weights

    def longest_step(self, unknowns: np.ndarray, tangent: np.ndarray) -> float:
        """The longest step that may be taken along this tangent."""
        return LONGEST_STEP / float(np.abs(tangent).max())

    def factors(self, unknowns: np.ndarray, linear: Linearization) -> np.ndarray:
        """The `(N, k, k)` matrices that carry a small deviation from each node to the next."""
        return linear.jacobians[..., :-1]

    def factors_beside(self, unknowns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The `factors` at points that deviate from the nodes by the `(N, k)` offsets."""
        moved = unknowns.copy()
        self.nodes(moved)[:] += offsets
        return self.factors(moved, self.linearized(moved))

    def exponents(self, unknowns: np.ndarray, linear: Linearization) -> tuple[np.ndarray, float]:
        """The exponents in any order, and the rate to which their errors are relative."""
        return log_eigenvalues(self.factors(unknowns, linear)), 1.0

    def shape(self, unknowns: np.ndarray) -> Shape:
        """The extent and the signature of the orbit."""
        nodes = self.wrapped(self.nodes(unknowns))
        signature = self.signatures(nodes[None], unknowns[-1:])[0]
        excluded = self.family.excludes(self.extended(nodes, unknowns[-1]))
        return Shape(nodes.min(0), nodes.max(0), signature, bool(excluded.any()))

    def signatures(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The signatures of B orbits, from their `(B, N, d)` nodes and their `(B,)` parameters."""
        places = self.embedded(nodes)
        parts = [places.mean(1), values[:, None]]
        if nodes.shape[1] > 1:
            parts.insert(1, waves(places).mean(1))
        return np.concatenate(parts, 1)

    def shortened(self, unknowns: np.ndarray, within: float) -> np.ndarray | None:
        """If the orbit runs through a shorter cycle several times, that cycle. Otherwise None."""
        return None

    def repeated(self, unknowns: np.ndarray) -> np.ndarray:
        """The unknowns, or a tangent, of the same cycle when it is run through twice."""
        return np.concatenate([unknowns[:-1], unknowns])

    def extended(self, points: np.ndarray, value: float) -> Tensor:
        """The `(n, d + 1)` points of the extended system, from `(n, d)` ones and one parameter."""
        extended = np.empty((len(points), self.dim + 1))
        extended[:, :-1], extended[:, -1] = points, value
        return torch.from_numpy(extended)

    def wrapped(self, vectors: np.ndarray) -> np.ndarray:
        """Reduce `(..., d)` points, or differences of them, to [-1, 1] on the periodic axes."""
        if self._periodic:
            vectors = vectors.copy()
            vectors[..., self._periodic] -= 2 * np.round(vectors[..., self._periodic] / 2)
        return vectors

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """The `(..., d)` points with each periodic axis bent into a circle, which has no seam."""
        if not self._periodic:
            return points
        return without_seams(torch.from_numpy(points), self.family.periodic).numpy()

    def _entries(self, unknowns: np.ndarray, linear: Linearization) -> list[Entries]:
        """The derivatives of the defects by the nodes and by the parameter."""
        places = node_places(len(linear.defects), self.dim)
        return [
            Entries(places[:, :, None], places[:, None, :], linear.jacobians[..., :-1]),
            Entries(places, len(unknowns) - 1, linear.jacobians[..., -1]),
            Entries(places, following(places), -1.0),
        ]


class EquilibriumEquations(Equations):
    """The velocity at the one node is 0."""

    def __init__(self, family: PreparedFamily) -> None:
        super().__init__(family)
        self.tolerance = max(_LEAST_TOLERANCE, _NOISES_IN_TOLERANCE * family.field.noise)
        self.noise, self.slope_error = family.field.noise, family.field_slope_error
        slopes = family.linearized_field(family.field.samples)[1].abs().amax(2)
        typical = slopes.nan_to_num(0.0, 0.0).median(0).values.numpy()
        self._least_slopes = _LEAST_SLOPE * typical + _TINY

    def period(self, unknowns: np.ndarray) -> float:
        return 0.0

    def linearized(self, unknowns: np.ndarray) -> Linearization:
        velocities, jacobians = self.family.linearized_field(torch.from_numpy(unknowns[None]))
        return Linearization(velocities.numpy(), jacobians.numpy())

    def defect_scales(self, unknowns: np.ndarray, linear: Linearization) -> np.ndarray:
        """Each equation has a time scale of its own, which its largest slope shows."""
        return np.maximum(np.abs(linear.jacobians).max(2), self._least_slopes)

    def exponents(self, unknowns: np.ndarray, linear: Linearization) -> tuple[np.ndarray, float]:
        matrix = linear.jacobians[0, :, :-1]
        fastest = max(np.abs(matrix).max(), self._least_slopes.max())
        return np.linalg.eigvals(matrix).astype(complex), float(fastest)

    def _entries(self, unknowns: np.ndarray, linear: Linearization) -> list[Entries]:
        return [Entries(slice(0, self.dim), slice(None), linear.jacobians[0])]


class CycleEquations(Equations, ABC):
    """Equations that use the family's map, which for a flow is an integration."""

    def __init__(self, family: PreparedFamily) -> None:
        super().__init__(family)
        f = family.fine
        of_integration = _INTEGRATION_ERRORS_IN_TOLERANCE * f.accuracy if f.integrates else 0.0
        self.tolerance = max(_LEAST_TOLERANCE, _NOISES_IN_TOLERANCE * f.noise, of_integration)
        self.noise = max(f.noise, _USUAL_INTEGRATION_ERROR * of_integration)
        self.slope_error = family.map_slope_error


class MapCycleEquations(CycleEquations):
    """The map takes each node to the next, and the last to the first."""

    def period(self, unknowns: np.ndarray) -> float:
        return float(len(self.nodes(unknowns)))

    def linearized(self, unknowns: np.ndarray) -> Linearization:
        nodes = self.nodes(unknowns)
        images, jacobians = self.family.linearized_map(self.extended(nodes, unknowns[-1]))
        return Linearization(self.wrapped(images.numpy() - following(nodes)), jacobians.numpy())

    def shortened(self, unknowns: np.ndarray, within: float) -> np.ndarray | None:
        nodes = self.nodes(unknowns)
        for period in range(1, len(nodes) // 2 + 1):
            if len(nodes) % period:
                continue
            if np.abs(self.wrapped(nodes - np.roll(nodes, period, 0))).max() < within:
                return np.append(nodes[:period], unknowns[-1])
        return None


def following(rows: np.ndarray) -> np.ndarray:
    """For each node of a cycle, the row of the node after it."""
    return np.concatenate([rows[1:], rows[:1]])


@cache
def node_places(count: int, dim: int) -> np.ndarray:
    """`(count, dim)`: where each coordinate of each node stands among the unknowns."""
    return np.arange(count * dim).reshape(count, dim)


def waves(places: np.ndarray) -> np.ndarray:
    """`(..., _WAVES)`: the values of a few plane waves, special to no system, at `(..., k)` places.

    Their slopes are at most about 1, so a signature changes no faster than its orbit.
    """
    vectors, phases = _wave_vectors(places.shape[-1])
    return np.sin(math.pi * places @ vectors + phases) / math.pi


@cache
def _wave_vectors(size: int) -> tuple[np.ndarray, np.ndarray]:
    numbers = generic((size + 1) * _WAVES).reshape(size + 1, _WAVES)
    return numbers[:-1] / np.linalg.norm(numbers[:-1], axis=0), math.pi * numbers[-1]

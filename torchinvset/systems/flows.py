"""Well-known ODEs, as their time-T maps."""

from __future__ import annotations

import math

from torch import Tensor

from ..base.checks import positive_number
from .base import Coordinates, FlowSystem


class Lorenz(FlowSystem):
    """The system of Lorenz (1963): an attractor at r = 28, and transient chaos at r = 20."""

    def __init__(
        self, sigma: float = 10.0, r: float = 28.0, b: float = 8 / 3, T: float = 0.1
    ) -> None:
        super().__init__([(-25, 25), (-30, 30), (-1, 55)], T, sigma=sigma, r=r, b=b)

    def formula(self, x: Tensor, y: Tensor, z: Tensor) -> Coordinates:
        return self.sigma * (y - x), x * (self.r - z) - y, x * y - self.b * z


class Duffing(FlowSystem):
    """ẍ + delta·ẋ − x + x³ = gamma·cos(omega·t), after Duffing (1918), once a forcing period."""

    def __init__(self, delta: float = 0.15, gamma: float = 0.2, omega: float = 1.0) -> None:
        period = math.tau / positive_number("omega", omega)
        super().__init__([(-2, 2)] * 2, period, forced=True, delta=delta, gamma=gamma, omega=omega)

    def formula(self, t: Tensor, x: Tensor, v: Tensor) -> Coordinates:
        return v, x * (1 - x * x) - self.delta * v + self.gamma * (self.omega * t).cos()


class Radial(FlowSystem):
    """ṙ = −r(r − 1)(r − 2)(r − 3), θ̇ = 1: the disk r ≤ 3, with three limit cycles."""

    def __init__(self, T: float = 0.5) -> None:
        super().__init__([(-4, 4)] * 2, T)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        r = (x * x + y * y).clamp(min=1e-36).sqrt()  # a finite gradient at the origin
        rate = (1 - r) * (r - 2) * (r - 3)
        return rate * x - y, x + rate * y

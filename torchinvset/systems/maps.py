"""Well-known maps, each with something known about its invariant set."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.checks import whole_number
from ..models.box import Box
from .base import Coordinates, System


class HenonClassic(System):
    """(1 − ax² + y, bx), as in Hénon (1976). The set has dimension about 1.26."""

    def __init__(self, a: float = 1.4, b: float = 0.3) -> None:
        super().__init__([(-1.5, 1.5), (-0.5, 0.5)], a=a, b=b)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 1 - self.a * x * x + y, self.b * x


class Horseshoe(HenonClassic):
    """Hénon's map at a = 4.5, a full horseshoe (Devaney and Nitecki, 1979)."""

    def __init__(self, a: float = 4.5, b: float = 0.3) -> None:
        super().__init__(a, b)
        self.box = Box([(-0.7, 0.7), (-0.25, 0.25)])


class RotatedHorseshoe(System):
    """The horseshoe times axes that contract and expand in turn, rotated at random in R^dim."""

    def __init__(
        self, dim: int = 8, contraction: float = 0.5, expansion: float = 2.0, seed: int = 0
    ) -> None:
        dim = whole_number("dim", dim, 2)
        super().__init__([(-1, 1)] * dim, contraction=contraction, expansion=expansion)
        generator = torch.Generator().manual_seed(whole_number("seed", seed, 0))
        gaussian = torch.randn(dim, dim, generator=generator, dtype=torch.float64, device="cpu")
        #: `points @ rotation` has the horseshoe in its first two columns.
        self.register_buffer("rotation", torch.linalg.qr(gaussian).Q)
        self.horseshoe = Horseshoe()

    def forward(self, points: Tensor) -> Tensor:
        rotation = self.rotation.to(points)
        upright = points @ rotation
        rates = torch.stack([self.contraction, self.expansion]).repeat(self.box.dim).to(points)
        parts = [self.horseshoe(upright[..., :2]), upright[..., 2:] * rates[2 : self.box.dim]]
        return torch.cat(parts, -1) @ rotation.T


class CoupledHenon(System):
    """Two coupled Hénon maps: a chaotic saddle in R⁴.

    It is the usual example for the stagger-and-step method of Sweet, Nusse and Yorke (2001).
    """

    def __init__(self, a1: float = 3.0, a2: float = 5.0, b: float = 0.3, c: float = 0.4) -> None:
        super().__init__([(-4, 4)] * 4, a1=a1, a2=a2, b=b, c=c)

    def formula(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Coordinates:
        pull = self.c * (x - u)
        return self.a1 - x * x + self.b * y + pull, x, self.a2 - u * u + self.b * v - pull, u


class Ikeda(System):
    """z → a + bz·exp(i(kappa − eta/(1 + |z|²))), after Ikeda (1979): a chaotic saddle."""

    def __init__(
        self, a: float = 1.1, b: float = 0.9, kappa: float = 0.4, eta: float = 6.0
    ) -> None:
        super().__init__([(-1, 2.5), (-3, 1.5)], a=a, b=b, kappa=kappa, eta=eta)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        phase = self.kappa - self.eta / (1 + x * x + y * y)
        cos, sin = self.b * phase.cos(), self.b * phase.sin()
        return self.a + x * cos - y * sin, x * sin + y * cos


class Leslie(System):
    """A Leslie model of a population with two ages, with the parameters of CMGDB's example."""

    def __init__(self, theta1: float = 19.6, theta2: float = 23.68) -> None:
        super().__init__([(-0.001, 90), (-0.001, 70)], theta1=theta1, theta2=theta2)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return (self.theta1 * x + self.theta2 * y) * torch.exp(-0.1 * (x + y)), 0.7 * x


class StandardMap(System):
    """Chirikov's (1979) standard map of angle and momentum. The set is the whole torus."""

    def __init__(self, K: float = 1.5) -> None:
        super().__init__(Box([(0, math.tau)] * 2, periodic=(0, 1)), K=K)

    def formula(self, angle: Tensor, momentum: Tensor) -> Coordinates:
        momentum = momentum + self.K * angle.sin()
        return (angle + momentum) % math.tau, momentum % math.tau


class KaplanYorke(System):
    """(2x mod 1, alpha·y + cos 4πx), after Kaplan and Yorke (1979). It is not invertible."""

    def __init__(self, alpha: float = 0.2) -> None:
        super().__init__(Box([(0, 1), (-2, 2)], periodic=(0,)), alpha=alpha)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 2 * x % 1, self.alpha * y + torch.cos(4 * math.pi * x)


class Product(System):
    """x/(2 − x) on each axis. The set is the cube [0, 1]^dim, and only its corners recur."""

    def __init__(self, dim: int = 2) -> None:
        super().__init__([(0, 1.2)] * whole_number("dim", dim))

    def forward(self, points: Tensor) -> Tensor:
        return points / (2 - points)


class Tent(System):
    """x → slope·min(x, 1 − x). At slope 3 the set is the middle-thirds Cantor set."""

    def __init__(self, slope: float = 3.0) -> None:
        super().__init__([(0, 1)], slope=slope)

    def formula(self, x: Tensor) -> Coordinates:
        return (self.slope * torch.minimum(x, 1 - x),)


class Lozi(System):
    """(1 − a|x| + y, bx), the piecewise linear map of Lozi (1978)."""

    def __init__(self, a: float = 1.7, b: float = 0.5) -> None:
        super().__init__([(-2, 2), (-1, 1)], a=a, b=b)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 1 - self.a * x.abs() + y, self.b * x

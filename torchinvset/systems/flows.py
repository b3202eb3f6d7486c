"""Well-known ODEs, as their time-T maps."""

from __future__ import annotations

import math

from torch import Tensor

from ..base.checks import positive_number
from ..models.box import Box
from .base import Coordinates, FlowSystem

#: The squared radius is kept above this, so that its root has a finite gradient at the origin.
_LEAST_SQUARED_RADIUS = 1e-36


class Lorenz(FlowSystem):
    """The system of Lorenz (1963), as its time-T map.

        ẋ = sigma·(y − x),  ẏ = x(r − z) − y,  ż = xy − bz

    It has a chaotic attractor at r = 28, and transient chaos at r = 20.

    Parameters
    ----------
    sigma : float, default 10.0
        The Prandtl number.
    r : float, default 28.0
        The Rayleigh number, relative to its critical value.
    b : float, default 8/3
        The rate at which z decays.
    T : float, default 0.1
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Lorenz()
    >>> f.field(torch.tensor([[1.0, 2.0, 0.0]], dtype=torch.float64)).tolist()
    [[10.0, 26.0, 2.0]]
    """

    def __init__(
        self, sigma: float = 10.0, r: float = 28.0, b: float = 8 / 3, T: float = 0.1
    ) -> None:
        super().__init__([(-25, 25), (-30, 30), (-1, 55)], T, sigma=sigma, r=r, b=b)

    def formula(self, x: Tensor, y: Tensor, z: Tensor) -> Coordinates:
        return self.sigma * (y - x), x * (self.r - z) - y, x * y - self.b * z


class Duffing(FlowSystem):
    """The forced oscillator after Duffing (1918), sampled once in each period of the forcing.

        ẋ = v,  v̇ = x − x³ − delta·v + gamma·cos(omega·t)

    A point is (x, v) at t = 0, and one step takes the time T = 2π/omega.

    Parameters
    ----------
    delta : float, default 0.15
        The damping.
    gamma : float, default 0.2
        The amplitude of the forcing.
    omega : float, default 1.0
        The angular frequency of the forcing, which must be positive.

    Examples
    --------
    >>> import torchinvset as tis
    >>> round(tis.systems.Duffing(omega=2.0).T, 4)
    3.1416
    """

    def __init__(self, delta: float = 0.15, gamma: float = 0.2, omega: float = 1.0) -> None:
        period = math.tau / positive_number("omega", omega)
        super().__init__([(-2, 2)] * 2, period, forced=True, delta=delta, gamma=gamma, omega=omega)

    def formula(self, t: Tensor, x: Tensor, v: Tensor) -> Coordinates:
        return v, x * (1 - x * x) - self.delta * v + self.gamma * (self.omega * t).cos()


class GrayScott(FlowSystem):
    """The cubic autocatalysis of Gray and Scott (1984) in a stirred tank, as its time-T map.

        ȧ = k(1 − a) − ab²,  ḃ = ab² − (k + decay)·b

    The equilibria with b > 0 exist where k ≥ 4(k + decay)². As k varies they form an isola, a
    closed branch that meets no other.

    Parameters
    ----------
    k : float, default 0.06
        The rate of the flow through the tank.
    decay : float, default 0.05
        The rate at which the catalyst b decays.
    T : float, default 5.0
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.GrayScott(k=0.25, decay=0.25)
    >>> f.field(torch.tensor([[0.5, 0.5]], dtype=torch.float64)).tolist()
    [[0.0, -0.125]]
    """

    def __init__(self, k: float = 0.06, decay: float = 0.05, T: float = 5.0) -> None:
        super().__init__(Box([(0, 1.1), (-0.05, 1)], names=["a", "b"]), T, k=k, decay=decay)

    def formula(self, a: Tensor, b: Tensor) -> Coordinates:
        reaction = a * b * b
        return self.k * (1 - a) - reaction, reaction - (self.k + self.decay) * b


class Radial(FlowSystem):
    """A planar flow with three limit cycles, as its time-T map.

    In polar coordinates it is ṙ = −r(r − 1)(r − 2)(r − 3), θ̇ = 1, but a point is (x, y). The
    invariant set is the disk r ≤ 3.

    Parameters
    ----------
    T : float, default 0.5
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Radial()
    >>> f.field(torch.tensor([[2.0, 0.0]], dtype=torch.float64)).tolist()
    [[0.0, 2.0]]
    """

    def __init__(self, T: float = 0.5) -> None:
        super().__init__([(-4, 4)] * 2, T)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        r = (x * x + y * y).clamp(min=_LEAST_SQUARED_RADIUS).sqrt()
        rate = (1 - r) * (r - 2) * (r - 3)
        return rate * x - y, x + rate * y

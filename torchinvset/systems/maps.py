"""Well-known maps, each with something known about its invariant set."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.checks import whole_number
from ..models.box import Box
from .base import Coordinates, System


class HenonClassic(System):
    """The map (x, y) → (1 − ax² + y, bx), as in Hénon (1976).

    With the default parameters, the invariant set has a dimension of about 1.26.

    Parameters
    ----------
    a : float, default 1.4
        The strength of the fold.
    b : float, default 0.3
        The factor by which areas shrink.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.HenonClassic()
    >>> f(torch.tensor([[1.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[-0.4, 0.3]]
    """

    def __init__(self, a: float = 1.4, b: float = 0.3) -> None:
        super().__init__([(-1.5, 1.5), (-0.5, 0.5)], a=a, b=b)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 1 - self.a * x * x + y, self.b * x


class Horseshoe(HenonClassic):
    """Hénon's map (x, y) → (1 − ax² + y, bx) at a = 4.5.

    The invariant set is a full horseshoe (Devaney and Nitecki, 1979).

    Parameters
    ----------
    a : float, default 4.5
        The strength of the fold.
    b : float, default 0.3
        The factor by which areas shrink.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Horseshoe()
    >>> f(torch.tensor([[0.5, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[-0.125, 0.15]]
    """

    def __init__(self, a: float = 4.5, b: float = 0.3) -> None:
        super().__init__(a, b)
        self.box = Box([(-0.7, 0.7), (-0.25, 0.25)])


class RotatedHorseshoe(System):
    """The horseshoe in a plane of a larger space, which is rotated at random.

    Before the rotation, `Horseshoe` acts on the first two axes, and the other axes contract and
    expand in turn. So the invariant set is the same planar horseshoe in any dimension. `points @
    f.rotation` has it in the first two columns.

    Parameters
    ----------
    dim : int, default 8
        The dimension of the space, at least 2.
    contraction : float, default 0.5
        The multiplier of the third axis, the fifth, and so on.
    expansion : float, default 2.0
        The multiplier of the fourth axis, the sixth, and so on.
    seed : int, default 0
        The seed of the random rotation.

    Examples
    --------
    >>> import torchinvset as tis
    >>> tuple(tis.systems.RotatedHorseshoe(dim=5).rotation.shape)
    (5, 5)
    """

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
        # The two rates alternate along the axes. The horseshoe takes the place of the first pair.
        rates = torch.stack([self.contraction, self.expansion]).repeat(self.box.dim).to(points)
        parts = [self.horseshoe(upright[..., :2]), upright[..., 2:] * rates[2 : self.box.dim]]
        return torch.cat(parts, -1) @ rotation.T


class CoupledHenon(System):
    """Two coupled Hénon maps, whose invariant set is a chaotic saddle in R⁴.

        (x, y, u, v) → (a1 − x² + by + c(x − u), x, a2 − u² + bv + c(u − x), u)

    It is the usual example for the stagger-and-step method of Sweet, Nusse and Yorke (2001).

    Parameters
    ----------
    a1 : float, default 3.0
        The constant term of the first map.
    a2 : float, default 5.0
        The constant term of the second map.
    b : float, default 0.3
        The factor by which each map shrinks areas.
    c : float, default 0.4
        The strength of the coupling.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.CoupledHenon()
    >>> f(torch.tensor([[1.0, 0.0, 0.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[2.4, 1.0, 4.6, 0.0]]
    """

    def __init__(self, a1: float = 3.0, a2: float = 5.0, b: float = 0.3, c: float = 0.4) -> None:
        super().__init__([(-4, 4)] * 4, a1=a1, a2=a2, b=b, c=c)

    def formula(self, x: Tensor, y: Tensor, u: Tensor, v: Tensor) -> Coordinates:
        pull = self.c * (x - u)
        return self.a1 - x * x + self.b * y + pull, x, self.a2 - u * u + self.b * v - pull, u


class Ikeda(System):
    """The map z → a + bz·exp(i(kappa − eta/(1 + |z|²))) of z = x + iy, after Ikeda (1979).

    With the default parameters it has a chaotic saddle.

    Parameters
    ----------
    a : float, default 1.1
        The constant term.
    b : float, default 0.9
        The factor by which |z| is damped.
    kappa : float, default 0.4
        The constant part of the rotation's angle.
    eta : float, default 6.0
        The strength of the part of the angle that depends on |z|.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Ikeda()
    >>> f(torch.tensor([[0.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[1.1, 0.0]]
    """

    def __init__(
        self, a: float = 1.1, b: float = 0.9, kappa: float = 0.4, eta: float = 6.0
    ) -> None:
        super().__init__([(-1, 2.5), (-3, 1.5)], a=a, b=b, kappa=kappa, eta=eta)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        phase = self.kappa - self.eta / (1 + x * x + y * y)
        cos, sin = self.b * phase.cos(), self.b * phase.sin()
        return self.a + x * cos - y * sin, x * sin + y * cos


class Leslie(System):
    """A Leslie model of a population with two ages, with the parameters of CMGDB's example.

        (x, y) → ((theta1·x + theta2·y)·exp(−0.1(x + y)), 0.7x)

    Parameters
    ----------
    theta1 : float, default 19.6
        The fertility of the young, x.
    theta2 : float, default 23.68
        The fertility of the old, y.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Leslie()
    >>> f(torch.tensor([[10.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[72.104, 7.0]]
    """

    def __init__(self, theta1: float = 19.6, theta2: float = 23.68) -> None:
        super().__init__([(-0.001, 90), (-0.001, 70)], theta1=theta1, theta2=theta2)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return (self.theta1 * x + self.theta2 * y) * torch.exp(-0.1 * (x + y)), 0.7 * x


class StandardMap(System):
    """Chirikov's (1979) standard map of an angle θ and a momentum p, both modulo 2π.

        (θ, p) → (θ + p + K·sin θ, p + K·sin θ)

    The invariant set is the whole torus.

    Parameters
    ----------
    K : float, default 1.5
        The strength of the kick.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.StandardMap()
    >>> f(torch.tensor([[0.0, 1.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[1.0, 1.0]]
    """

    def __init__(self, K: float = 1.5) -> None:
        super().__init__(Box([(0, math.tau)] * 2, periodic=(0, 1)), K=K)

    def formula(self, angle: Tensor, momentum: Tensor) -> Coordinates:
        momentum = momentum + self.K * angle.sin()
        return (angle + momentum) % math.tau, momentum % math.tau


class KaplanYorke(System):
    """The map (x, y) → (2x mod 1, alpha·y + cos 4πx), after Kaplan and Yorke (1979).

    The x axis is periodic, and the map is not invertible.

    Parameters
    ----------
    alpha : float, default 0.2
        The contraction along y.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.KaplanYorke()
    >>> f(torch.tensor([[0.75, 1.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[0.5, -0.8]]
    """

    def __init__(self, alpha: float = 0.2) -> None:
        super().__init__(Box([(0, 1), (-2, 2)], periodic=(0,)), alpha=alpha)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 2 * x % 1, self.alpha * y + torch.cos(4 * math.pi * x)


class Product(System):
    """The map x → x/(2 − x) on each axis, in the box [0, 1.2]^dim.

    The invariant set is the cube [0, 1]^dim, and only its corners are recurrent.

    Parameters
    ----------
    dim : int, default 2
        The number of axes.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Product()
    >>> f(torch.tensor([[0.4, 1.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[0.25, 1.0]]
    """

    def __init__(self, dim: int = 2) -> None:
        super().__init__([(0, 1.2)] * whole_number("dim", dim))

    def forward(self, points: Tensor) -> Tensor:
        return points / (2 - points)


class Tent(System):
    """The tent map x → slope·min(x, 1 − x), in the box [0, 1].

    At slope 3, the invariant set is the middle-thirds Cantor set.

    Parameters
    ----------
    slope : float, default 3.0
        The slope of the tent's sides.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Tent()
    >>> f(torch.tensor([[0.25]], dtype=torch.float64)).round(decimals=3).tolist()
    [[0.75]]
    """

    def __init__(self, slope: float = 3.0) -> None:
        super().__init__([(0, 1)], slope=slope)

    def formula(self, x: Tensor) -> Coordinates:
        return (self.slope * torch.minimum(x, 1 - x),)


class Lozi(System):
    """The piecewise linear map (x, y) → (1 − a|x| + y, bx) of Lozi (1978).

    Parameters
    ----------
    a : float, default 1.7
        The strength of the fold.
    b : float, default 0.5
        The factor by which areas shrink.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Lozi()
    >>> f(torch.tensor([[1.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[-0.7, 0.5]]
    """

    def __init__(self, a: float = 1.7, b: float = 0.5) -> None:
        super().__init__([(-2, 2), (-1, 1)], a=a, b=b)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 1 - self.a * x.abs() + y, self.b * x

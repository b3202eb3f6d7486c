"""The systems of Junge and Kevrekidis, "On the sighting of unicorns" (arXiv:1610.04843)."""

from __future__ import annotations

from torch import Tensor

from .base import Coordinates, System


class Linear(System):
    """The linear map x → ax, in the box [-1, 1].

    The invariant set is {0}, unless |a| = 1.

    Parameters
    ----------
    a : float, default 0.1
        The multiplier of the fixed point.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Linear()
    >>> f(torch.tensor([[0.5]], dtype=torch.float64)).round(decimals=3).tolist()
    [[0.05]]
    """

    def __init__(self, a: float = 0.1) -> None:
        super().__init__([(-1, 1)], a=a)

    def formula(self, x: Tensor) -> Coordinates:
        return (self.a * x,)


class Connecting1D(System):
    """The map x → x + ax(1 − x), in the box [-1, 2].

    The invariant set is [0, 1]: a source at 0, a sink at 1, and the orbits from one to the other.

    Parameters
    ----------
    a : float, default 0.8
        The rate of growth. The multipliers are 1 + a at the source and 1 − a at the sink.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Connecting1D()
    >>> f(torch.tensor([[0.5]], dtype=torch.float64)).round(decimals=3).tolist()
    [[0.7]]
    """

    def __init__(self, a: float = 0.8) -> None:
        super().__init__([(-1, 2)], a=a)

    def formula(self, x: Tensor) -> Coordinates:
        return (x + self.a * x * (1 - x),)


class Connecting2D(System):
    """The map (x, y) → (1.5x³ − 0.5x, ay), in the box [-2, 2]².

    The invariant set is [-1, 1] × {0}, which holds the orbits from two sources to a saddle.

    Parameters
    ----------
    a : float, default 10.0
        The expansion along y.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Connecting2D()
    >>> f(torch.tensor([[1.0, 0.1]], dtype=torch.float64)).round(decimals=3).tolist()
    [[1.0, 1.0]]
    """

    def __init__(self, a: float = 10.0) -> None:
        super().__init__([(-2, 2)] * 2, a=a)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return x * (1.5 * x * x - 0.5), self.a * y


class Disk(System):
    """One Euler step of a planar field whose invariant set is a repelling disk.

    The field is (−y + ax(r² − 1), x + ay(r² − 1)), with r² = x² + y². The box is [-2, 2]².

    Parameters
    ----------
    a : float, default 10.0
        The strength of the repulsion from the disk's edge.
    h : float, default 0.1
        The length of the Euler step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Disk()
    >>> f(torch.tensor([[1.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[1.0, 0.1]]
    """

    def __init__(self, a: float = 10.0, h: float = 0.1) -> None:
        super().__init__([(-2, 2)] * 2, a=a, h=h)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        rate = self.a * (x * x + y * y - 1)
        return x + self.h * (rate * x - y), y + self.h * (x + rate * y)


class Henon(System):
    """Hénon's map with y scaled, (x, y) → (1 − ax² + y/3, 3bx), in the box [-2, 2]².

    The invariant set consists of an attractor, a saddle, and the orbits that connect them.

    Parameters
    ----------
    a : float, default 1.3
        The strength of the fold.
    b : float, default 0.3
        The factor by which areas shrink.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Henon()
    >>> f(torch.tensor([[1.0, 0.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[-0.3, 0.9]]
    """

    def __init__(self, a: float = 1.3, b: float = 0.3) -> None:
        super().__init__([(-2, 2)] * 2, a=a, b=b)

    def formula(self, x: Tensor, y: Tensor) -> Coordinates:
        return 1 - self.a * x * x + y / 3, 3 * self.b * x


class Saddle3D(System):
    """The map (x, y, z) → (y, z, a + bx + cy − z²), in the box [-2, 2]³.

    The invariant set is a chaotic saddle, the "unicorn" of Junge and Kevrekidis's paper.

    Parameters
    ----------
    a : float, default 1.4
        The constant term.
    b : float, default 0.1
        The coefficient of x, which is the factor by which volumes shrink.
    c : float, default 0.3
        The coefficient of y.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Saddle3D()
    >>> f(torch.tensor([[0.0, 0.0, 1.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[0.0, 1.0, 0.4]]
    """

    def __init__(self, a: float = 1.4, b: float = 0.1, c: float = 0.3) -> None:
        super().__init__([(-2, 2)] * 3, a=a, b=b, c=c)

    def formula(self, x: Tensor, y: Tensor, z: Tensor) -> Coordinates:
        return y, z, self.a + self.b * x + self.c * y - z * z

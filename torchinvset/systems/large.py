"""Models with many axes: discretized PDEs, a ring of coupled variables, and a delay equation."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.checks import positive_number, whole_number
from .base import Coordinates, FlowSystem, System


class _SineModes(FlowSystem):
    """A PDE for u = Σ a_k sin(kx) on [0, π], discretized by the pseudospectral method.

    A point holds the coefficients a_k, and `radii` has the half-width of the box for each. Products
    are taken on a grid that is fine enough to avoid aliasing. The matrix `to_grid` takes
    coefficients to values on the grid, and `to_sines` and `to_cosines` take values to coefficients.
    """

    def __init__(self, radii: list[float], T: float, **parameters: float) -> None:
        super().__init__([(-radius, radius) for radius in radii], T, False, **parameters)
        waves = torch.arange(1, len(radii) + 1, dtype=torch.float64, device="cpu")
        count = 2 * len(radii) + 1
        midpoints = torch.arange(0.5, count, device="cpu").double()
        phases = waves[:, None] * midpoints * math.pi / count
        self.register_buffer("waves", waves)
        self.register_buffer("to_grid", phases.sin())
        self.register_buffer("to_sines", 2 / count * phases.sin().T)
        self.register_buffer("to_cosines", 2 / count * phases.cos().T)


class ChafeeInfante(_SineModes):
    """The PDE u_t = u_xx + gain·(u − u³) of Chafee and Infante (1974), as its time-T map.

    u is 0 at both ends of [0, π], and a point holds the coefficients of its sine series. For k² <
    gain < (k + 1)², the invariant set is a k-dimensional disk with 2k + 1 equilibria.

    Parameters
    ----------
    modes : int, default 8
        The number of sine modes, which is the dimension of the space.
    gain : float, default 6.0
        The strength of the reaction term.
    T : float, default 0.2
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> tis.systems.ChafeeInfante(modes=4).box.dim
    4
    """

    def __init__(self, modes: int = 8, gain: float = 6.0, T: float = 0.2) -> None:
        super().__init__([1.5] * whole_number("modes", modes), T, gain=gain)

    def field(self, a: Tensor) -> Tensor:  # type: ignore[override]
        cubes = (a @ self.to_grid.to(a)) ** 3 @ self.to_sines.to(a)
        return self.gain * (a - cubes) - self.waves.to(a) ** 2 * a


class KuramotoSivashinsky(_SineModes):
    """The PDE u_t = (u²)_x − u_xx − viscosity·u_xxxx, as its time-T map.

    u is odd and has the period 2π, and a point holds the coefficients of its sine series. The
    default is the chaotic case of Christiansen, Cvitanović and Putkaradze (1997). The box holds
    their attractors, and also equilibria and the orbits that connect them.

    Parameters
    ----------
    modes : int, default 16
        The number of sine modes, which is the dimension of the space.
    viscosity : float, default 0.02991
        The damping of short waves, which must be positive.
    T : float, default 0.2
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> tis.systems.KuramotoSivashinsky().box.dim
    16
    """

    def __init__(self, modes: int = 16, viscosity: float = 0.02991, T: float = 0.2) -> None:
        # The box narrows geometrically for the higher modes, which the viscosity damps.
        radii = [max(6 * 0.7 ** max(k - 6, 0), 0.1) for k in range(whole_number("modes", modes))]
        super().__init__(radii, T, viscosity=positive_number("viscosity", viscosity))

    def field(self, a: Tensor) -> Tensor:  # type: ignore[override]
        k = self.waves.to(a)
        squares = (a @ self.to_grid.to(a)) ** 2 @ self.to_cosines.to(a)
        return (k**2 - self.viscosity * k**4) * a - k * squares


class Lorenz96(FlowSystem):
    """The model of Lorenz (1996), with variables on a ring, as its time-T map.

        ẋ_i = (x_(i+1) − x_(i−2))·x_(i−1) − x_i + forcing

    Parameters
    ----------
    dim : int, default 5
        The number of variables, at least 4.
    forcing : float, default 8.0
        The constant forcing.
    T : float, default 0.2
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.Lorenz96(dim=4)
    >>> f.field(torch.tensor([[8.0, 8.0, 8.0, 8.0]], dtype=torch.float64)).tolist()
    [[0.0, 0.0, 0.0, 0.0]]
    """

    def __init__(self, dim: int = 5, forcing: float = 8.0, T: float = 0.2) -> None:
        super().__init__([(-14, 18)] * whole_number("dim", dim, 4), T, forcing=forcing)

    def field(self, x: Tensor) -> Tensor:  # type: ignore[override]
        ahead, behind, two_behind = (x.roll(shift, -1) for shift in (-1, 1, 2))
        return (ahead - two_behind) * behind - x + self.forcing


class ShearFlow(FlowSystem):
    """Nine modes of a sinusoidal shear flow, by Moehlis, Faisst and Eckhardt (2004).

    A point holds the amplitudes a of the modes, and the map is the time-T map of

        ȧ = N(a) − D·(a − laminar)/reynolds

    N is the quadratic advection, and D is a diagonal matrix of rates of friction. The laminar state
    (1, 0, …, 0) is stable, and an unstable cycle lies on the edge between it and turbulence.

    Parameters
    ----------
    reynolds : float, default 400.0
        The Reynolds number.
    length : float, default 1.75
        The length of the channel, in units of π.
    width : float, default 1.2
        The width of the channel, in units of π.
    T : float, default 10.0
        The time of one step.

    Examples
    --------
    >>> import torchinvset as tis
    >>> tis.systems.ShearFlow(reynolds=300.0).box.dim
    9
    """

    def __init__(
        self, reynolds: float = 400.0, length: float = 1.75, width: float = 1.2, T: float = 10.0
    ) -> None:
        given = {"reynolds": reynolds, "length": length, "width": width}
        parameters = {name: positive_number(name, value) for name, value in given.items()}
        super().__init__([(-0.2, 1.1)] + [(-0.7, 0.7)] * 8, T, False, **parameters)

    def formula(self, *modes: Tensor) -> Coordinates:
        a1, a2, a3, a4, a5, a6, a7, a8, a9 = modes
        # The wave numbers along the three directions, their squares, and the lengths of the wave
        # vectors that combine them.
        x, y, z = 2 / self.length, math.pi / 2, 2 / self.width
        xx, yy, zz = x * x, y * y, z * z
        xz, yz, xyz = (xx + zz).sqrt(), (yy + zz).sqrt(), (xx + yy + zz).sqrt()
        profile, twist = a1 + a9, x * y * z / xz
        lift = 3 * y * z * (a2 * a3 / yz - a6 * a8 / xyz)
        advection = (
            lift,
            zz / xz * (10 / 3 * a4 * a6 - a5 * a7) - twist / xyz * a5 * a8
            - 3 * y * z / yz * profile * a3,
            2 * twist / yz * (a4 * a7 + a5 * a6)
            + (yy * (3 * xx + zz) - 3 * zz * (xx + zz)) / (xz * yz * xyz) * a4 * a8,
            -x * profile * a5 - 10 / 3 * xx / xz * a2 * a6
            - 3 / yz * a3 * (twist * a7 + xx * yy / (xz * xyz) * a8),
            x * profile * a4 + a2 * (xx / xz * a7 - twist / xyz * a8) + 2 * twist / yz * a3 * a6,
            profile * (x * a7 + 3 * y * z / xyz * a8) + 10 / 3 * (xx - zz) / xz * a2 * a4
            - 4 * twist / yz * a3 * a5,
            -x * profile * a6 + (zz - xx) / xz * a2 * a5 + twist / yz * a3 * a4,
            (2 * twist * a2 * a5 + zz * (3 * xx - yy + 3 * zz) / (xz * yz) * a3 * a4) / xyz,
            lift,
        )  # fmt: skip
        rolls = 4 / 3 * yy
        friction = (
            yy,
            rolls + zz,
            yz**2,
            xx + rolls,
            xx + yy,
            xz**2 + rolls,
            xyz**2,
            xyz**2,
            9 * yy,
        )
        excess = (a1 - 1, *modes[1:])  # the departure from the laminar state
        return tuple(
            term / math.sqrt(6) - rate / self.reynolds * amount
            for term, rate, amount in zip(advection, friction, excess, strict=True)
        )


class MackeyGlass(System):
    """The delay equation of Mackey and Glass (1977), as a map from one delay to the next.

        ẋ = gain·y/(1 + y¹⁰) − decay·x,  with y = x(t − delay)

    A point holds x at `dim` evenly spaced times over one delay. The map gives x over the next
    delay, by the trapezoidal rule.

    Parameters
    ----------
    dim : int, default 32
        The number of times, at least 2, which is the dimension of the space.
    delay : float, default 17.0
        The delay, which must be positive.
    gain : float, default 0.2
        The rate of production.
    decay : float, default 0.1
        The rate of decay.

    Examples
    --------
    >>> import torchinvset as tis
    >>> import torch
    >>> f = tis.systems.MackeyGlass(dim=3)
    >>> f(torch.tensor([[1.0, 1.0, 1.0]], dtype=torch.float64)).round(decimals=3).tolist()
    [[1.0, 1.0, 1.0]]
    """

    def __init__(
        self, dim: int = 32, delay: float = 17.0, gain: float = 0.2, decay: float = 0.1
    ) -> None:
        box = [(0.2, 1.5)] * whole_number("dim", dim, 2)
        delay = positive_number("delay", delay)
        super().__init__(box, delay=delay, gain=gain, decay=decay)

    def forward(self, past: Tensor) -> Tensor:
        times = torch.arange(self.box.dim, device=past.device).to(past)
        step = self.delay / (self.box.dim - 1)
        # The share of x that survives one interval, by the trapezoidal rule.
        kept = (1 - self.decay * step / 2) / (1 + self.decay * step / 2)
        # What an interval produces is there at its end, and decays from then on. `ages` has a row
        # for each interval and a column for each time. It is negative before the interval's end.
        ages = times - times[1:, None]
        has_ended = ages >= 0
        shares = has_ended * kept ** ages.clamp(min=0) * step / (2 + self.decay * step)
        production = self.gain * past / (1 + past**10)
        return past[..., -1:] * kept**times + (production[..., :-1] + production[..., 1:]) @ shares

"""Built-in systems, as examples and as tests with known answers.

Each is an `nn.Module` that maps `(..., d)` points to their images, and carries its usual box as
`.box`. The entry points use that box unless they are given another. An ODE is represented by its
time-T map, and has its vector field as `.field`.

The real parameters of the equations are `nn.Parameter`s under their own names. They have no
gradient until `requires_grad_()` is called. `BY_NAME` lists the classes by their names on the
command line.
"""

from collections.abc import Callable

from .base import System
from .flows import Duffing, GrayScott, Lorenz, Radial
from .large import ChafeeInfante, KuramotoSivashinsky, Lorenz96, MackeyGlass, ShearFlow
from .maps import (
    CoupledHenon,
    HenonClassic,
    Horseshoe,
    Ikeda,
    KaplanYorke,
    Leslie,
    Lozi,
    Product,
    RotatedHorseshoe,
    StandardMap,
    Tent,
)
from .paper import Connecting1D, Connecting2D, Disk, Henon, Linear, Saddle3D

#: The names that the command line uses.
BY_NAME: dict[str, Callable[..., System]] = {
    "linear": Linear,
    "connecting-1d": Connecting1D,
    "connecting-2d": Connecting2D,
    "disk": Disk,
    "henon": Henon,
    "saddle-3d": Saddle3D,
    "henon-classic": HenonClassic,
    "horseshoe": Horseshoe,
    "rotated-horseshoe": RotatedHorseshoe,
    "saddle-4d": CoupledHenon,
    "ikeda": Ikeda,
    "leslie": Leslie,
    "standard-map": StandardMap,
    "kaplan-yorke": KaplanYorke,
    "product": Product,
    "tent": Tent,
    "lozi": Lozi,
    "lorenz": Lorenz,
    "duffing": Duffing,
    "gray-scott": GrayScott,
    "radial": Radial,
    "chafee-infante": ChafeeInfante,
    "kuramoto-sivashinsky": KuramotoSivashinsky,
    "lorenz-96": Lorenz96,
    "shear-flow": ShearFlow,
    "mackey-glass": MackeyGlass,
}

__all__ = [
    "BY_NAME",
    "ChafeeInfante",
    "Connecting1D",
    "Connecting2D",
    "CoupledHenon",
    "Disk",
    "Duffing",
    "GrayScott",
    "Henon",
    "HenonClassic",
    "Horseshoe",
    "Ikeda",
    "KaplanYorke",
    "KuramotoSivashinsky",
    "Leslie",
    "Linear",
    "Lorenz",
    "Lorenz96",
    "Lozi",
    "MackeyGlass",
    "Product",
    "Radial",
    "RotatedHorseshoe",
    "Saddle3D",
    "ShearFlow",
    "StandardMap",
    "Tent",
]

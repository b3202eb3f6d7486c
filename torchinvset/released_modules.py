"""The module paths of earlier releases, which old imports and old pickles still name.

When you move a module that defines a public name, or a class that ends up in pickles, add its old
path to `MOVED`. `tests/test_released.py` opens pickles of every release.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

#: For each old module, the modules that now hold its contents. A package precedes its modules.
MOVED = {
    "attraction": ["analysis.basins.basins"],
    "box": ["models.box", "models.units", "base.cube"],
    "closed_orbits": ["analysis.periodic.periodic_orbits"],
    "cloud": ["variational.cloud"],
    "covering": ["cells.covering"],
    "dynamics": [],
    "dynamics.flow": ["models.flow"],
    "dynamics.numpy_map": ["models.numpy_map"],
    "dynamics.poincare": ["models.poincare"],
    "dynamics.point_map": ["models.point_map"],
    "energy": ["variational.energy"],
    "invariant": ["search.invariant_set"],
    "lennard_jones": ["variational.lennard_jones"],
    "manifolds": ["analysis.manifolds.manifold"],
    "measure": ["analysis.measure.natural_measure"],
    "minimization": ["variational.minimize"],
    "morse": ["analysis.morse_graph"],
    "periodic": ["analysis.periodic.periodic_points"],
    "result": ["results.result"],
    "status": ["base.status"],
    "steady": ["analysis.equilibria.equilibria"],
}
#: For an old module, the classes that also have a new name.
RENAMED = {"box": {"Frame": "Units"}}


def install() -> None:
    """Make each old path importable, and an attribute of its package."""
    for old, homes in MOVED.items():
        path = f"{__package__}.{old}"
        modules = [import_module(f"{__package__}.{home}") for home in homes]
        alias = modules[0] if len(modules) == 1 else _merged(path, modules)
        for old_name, name in RENAMED.get(old, {}).items():
            setattr(alias, old_name, getattr(alias, name))
        package, _, attribute = path.rpartition(".")
        sys.modules[path] = alias
        setattr(sys.modules[package], attribute, alias)


def _merged(path: str, modules: list[ModuleType]) -> ModuleType:
    """One module with the names of several. With none, it is an empty package."""
    merged = ModuleType(path)
    merged.__spec__ = ModuleSpec(path, None, is_package=not modules)
    if not modules:
        merged.__path__ = []
    for module in modules:
        vars(merged).update({k: v for k, v in vars(module).items() if not k.startswith("__")})
    return merged

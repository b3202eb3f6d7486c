"""Pickle one of everything that users keep, with the torchinvset that is on the path.

After a release, run `python make_pickles.py pickles-vN.pkl` with it, and add the file to this
folder. `tests/test_released.py` opens every such file.
"""

import pickle
import sys

import numpy as np
import torch

import torchinvset as tis
from torchinvset import systems


def everything():
    henon, lorenz, quiet = systems.Henon(), systems.Lorenz(), {"progress": False}
    cloud, potential = tis.PointCloud.sample(henon.box, 20), tis.LennardJones(3, local=True)
    things = {name: system() for name, system in systems.BY_NAME.items()}
    things |= {
        "box": tis.Box([(0, 1), (-1, 2)], periodic=[0]),
        "cloud": cloud,
        "potential": potential,
        "energy": tis.InvarianceEnergy(henon, box=henon.box),
        "flow": tis.Flow(torch.sin, 0.5),
        "numpy map": tis.NumpyMap(np.sin),
        "result": tis.invariant_set(henon, henon.box, 20, keep_orbits=True, **quiet),
        "minimized": tis.minimize(henon, cloud, potential=potential, steps=2, **quiet),
        "covering": tis.cover(henon, henon.box, 4),
        "used covering": tis.cover(torch.sin, tis.Box([(-np.pi, np.pi)], periodic=[0]), 4),
        "morse graph": tis.morse_graph(henon, henon.box, 4),
        "periodic points": tis.periodic_points(henon, henon.box, 2),
    }
    things["used covering"].contains([[0.0]])
    if hasattr(tis, "equilibria"):  # these came with the second release
        fixed = tis.periodic_points(henon, **quiet).points[1]
        things |= {
            "point map": tis.PointMap(np.sin),
            "scipy flow": tis.Flow.from_scipy(np.add, 0.5, forced=True),
            "section": tis.PoincareMap(lorenz, 2, 27.0),
            "equilibria": tis.equilibria(lorenz, **quiet),
            "periodic orbits": tis.periodic_orbits(lorenz, longest=1.6, **quiet),
            "measure": tis.natural_measure(henon, n=20, **quiet),
            "manifold": tis.manifold(henon, through=fixed, kind="unstable", n=20, **quiet),
            "basins": tis.basins(systems.Product(), starts=5, **quiet),
        }
    return things


def observed(thing):
    """What a user would see of it: its text, and its values or its points."""
    if isinstance(thing, tis.Box):
        return repr(thing), thing.low
    if isinstance(thing, tis.PointCloud):
        return repr(thing), thing().detach()
    if isinstance(thing, torch.nn.Module):
        box = getattr(thing, "box", None) or tis.Box([(0, 1)] * 2)
        shares = torch.linspace(0.45, 0.55, 20 * box.dim, dtype=torch.float64).view(20, -1)
        return repr(thing), thing(box.low + shares * (box.high - box.low)).detach()
    if isinstance(thing, tis.MorseGraph):
        return None, thing.sets[0].centers
    if isinstance(thing, tis.Covering):
        return repr(thing), thing.centers
    return None, thing.points


if __name__ == "__main__":
    stored = {name: (pickle.dumps(thing), observed(thing)) for name, thing in everything().items()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file)

"""Maximal invariant sets of maps and ODEs, as point clouds backed by true orbits.

The maximal invariant set of a system in a box consists of the points whose orbits stay in the box
for all time, forward and backward. It holds the attractors, and also the saddles, the repellers and
the orbits that connect them, which a simulation does not show.

`invariant_set` computes this set, and `follow` does so for each value of a parameter. `minimize` is
the variational method of Junge and Kevrekidis, "On the sighting of unicorns" (arXiv:1610.04843),
from which the library starts. `cover` and `morse_graph` describe the set by cells. `equilibria`,
`periodic_points`, `periodic_orbits`, `natural_measure`, `manifold` and `basins` analyse the
dynamics on it. `bifurcations` follows its equilibria and cycles through a parameter. `systems` has
ready-made examples.

Examples
--------
>>> import torchinvset as tis
>>> result = tis.invariant_set(tis.systems.Connecting1D(), n=50, progress=False)
>>> print(result.status, tuple(result.points.shape))
converged (50, 1)
"""

from . import released_modules, systems
from .analysis.basins.basins import Basins, basins
from .analysis.bifurcations.bifurcations import bifurcations
from .analysis.bifurcations.diagram import Diagram
from .analysis.bifurcations.parts import Attractor, Branch, Event
from .analysis.equilibria.equilibria import Equilibria, equilibria
from .analysis.manifolds.manifold import manifold
from .analysis.measure.natural_measure import NaturalMeasure, natural_measure
from .analysis.morse_graph import MorseGraph, morse_graph
from .analysis.periodic.periodic_orbits import PeriodicOrbits, periodic_orbits
from .analysis.periodic.periodic_points import PeriodicPoints, periodic_points
from .base.status import Status
from .cells.covering import Covering, cover
from .models.box import Box
from .models.flow import Flow
from .models.numpy_map import NumpyMap
from .models.poincare import PoincareMap
from .models.point_map import PointMap
from .results.result import Result, load, load_sweep, save_sweep
from .search.invariant_set import follow, invariant_set
from .variational.cloud import PointCloud
from .variational.energy import InvarianceEnergy
from .variational.lennard_jones import LennardJones
from .variational.minimize import minimize
from .version import __version__

released_modules.install()

__all__ = [
    "Attractor",
    "Basins",
    "Box",
    "Branch",
    "Covering",
    "Diagram",
    "Equilibria",
    "Event",
    "Flow",
    "InvarianceEnergy",
    "LennardJones",
    "MorseGraph",
    "NaturalMeasure",
    "NumpyMap",
    "PeriodicOrbits",
    "PeriodicPoints",
    "PoincareMap",
    "PointCloud",
    "PointMap",
    "Result",
    "Status",
    "__version__",
    "basins",
    "bifurcations",
    "cover",
    "equilibria",
    "follow",
    "invariant_set",
    "load",
    "load_sweep",
    "manifold",
    "minimize",
    "morse_graph",
    "natural_measure",
    "periodic_orbits",
    "periodic_points",
    "save_sweep",
    "systems",
]

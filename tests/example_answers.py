"""One small result of every kind, empty ones included, for the tests of saving and drawing."""

from functools import cache

from example_systems import HENON_CLASSIC

import torchinvset as tis
from torchinvset import systems

#: Axis names that break a plot if they are read as mathtext, and a page if they are read as HTML.
AWKWARD_NAMES = ["$x_{", "<img src=x onerror=document.title='markup'>"]
NAMED_BOX = tis.Box(HENON_CLASSIC.box, names=AWKWARD_NAMES)
#: This box holds neither the equilibrium of the radial flow nor a whole closed orbit.
OFF_CENTRE_BOX = tis.Box([(0.5, 1.5), (-1, 1)], names=AWKWARD_NAMES)
CENTRED_BOX = tis.Box([(-1.5, 1.5)] * 2, names=AWKWARD_NAMES)
ANSWERS = {
    "cloud": lambda: tis.invariant_set(
        tis.Flow(systems.Radial().field), CENTRED_BOX, 100, progress=False
    ),
    "covering": lambda: tis.cover(HENON_CLASSIC, NAMED_BOX, 5),
    "morse": lambda: tis.morse_graph(HENON_CLASSIC, NAMED_BOX, 6),
    "periodic": lambda: tis.periodic_points(HENON_CLASSIC, NAMED_BOX, 2, progress=False),
    "equilibria": lambda: tis.equilibria(systems.Radial(), CENTRED_BOX, progress=False),
    "no equilibria": lambda: tis.equilibria(systems.Radial(), OFF_CENTRE_BOX, progress=False),
    "orbits": lambda: tis.periodic_orbits(systems.Radial(), CENTRED_BOX, 7, progress=False),
    "no orbits": lambda: tis.periodic_orbits(systems.Radial(), OFF_CENTRE_BOX, 7, progress=False),
    "measure": lambda: tis.natural_measure(HENON_CLASSIC, NAMED_BOX, 50, progress=False),
    "no measure": lambda: tis.natural_measure(lambda x: x + 9, NAMED_BOX, progress=False),
    "manifold": lambda: tis.manifold(
        HENON_CLASSIC, NAMED_BOX, [0.631, 0.189], "unstable", 50, progress=False
    ),
    "basins": lambda: tis.basins(HENON_CLASSIC, NAMED_BOX, 10, progress=False),
    "no basins": lambda: tis.basins(systems.Horseshoe(), NAMED_BOX, 10, progress=False),
}


@cache
def answer(kind):
    return ANSWERS[kind]()

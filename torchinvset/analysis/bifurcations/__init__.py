"""`bifurcations`: every branch of a family in a box and an interval, with no starting point.

The parameter is made one more axis of the system (`evaluation/family.py`). Equilibria and cycles
are sought all over that extended box. Each one that lies on no known branch is followed to both its
ends by continuation (`recurrent/continuation/`), and so are the branches that begin at its events.
The search goes on until more starts find nothing new. Simulation adds the attractors and crises.

- `bifurcations.py`: the entry point.
- `exploration.py`: the order of the work.
- `network.py`: the branches and events found so far, and the switching between them.
- `point_search.py` and `orbit_search.py`: the searches for equilibria and a map's cycles, and for a
  flow's closed orbits.
- `end_search.py`: the thorough search for a flow's closed orbits, at both ends of the interval.
- `attractors.py` and `crises.py`: what simulation shows. `simulation.py` has what they share.
- `report.py`: from all that to the result, with its status.
- `diagram.py` and `parts.py`: the result, and its branches, events and attractors.
- `slices.py`: `Diagram.at`.
"""

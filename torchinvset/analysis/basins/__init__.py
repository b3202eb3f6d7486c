"""`basins`: the attractors of a system, and which starts go to each.

A few starts are followed far ahead, until their orbits settle on limit sets. A limit set is an
attractor if perturbed orbits come back to it. The same test measures its *trapping radius*, the
distance from which all of them come back. All the other starts are then simulated only until they
are within the trapping radius of a known set, or diverge.

- `basins.py`: the entry point and its result.
- `classification.py`: the rounds of simulation that label the starts, and the search for limit
  sets between the rounds.
- `attraction_test.py`: whether a limit set attracts, and its trapping radius.
- `known_limit_sets.py`: the limit sets found so far, and which of them has caught an orbit.
"""

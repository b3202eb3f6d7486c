"""`periodic_points` of a map and `periodic_orbits` of a flow.

Every cycle lies in the invariant set, so both functions first outline that set with the search of
`invariant_set`. Orbits and pseudo-orbits on the set are cut into guesses of cycles, and a catalogue
from `recurrent/catalogue/` closes the guesses by Newton's method and keeps each cycle once. The
pool is refined and more guesses are made, until many of them in a row give nothing new.

- `periodic_points.py`: the entry point for maps, and its result.
- `map_search.py`: which guesses are made for a map, and when to stop.
- `periodic_orbits.py`: the entry point for flows, and its result.
- `flow_search.py`: which guesses are made for a flow, and when to stop.
- `from_start.py`: how the guesses that a user gives as `start=` are solved.
- `cycle_numbers.py`: the numbers that say which periodic points form one cycle.
"""

"""`basins`: the attractors of a system, and which starts go to each."""

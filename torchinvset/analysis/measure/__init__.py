"""`natural_measure`: where long-lived orbits spend their time, and their exponents.

A population of orbits is simulated, and each orbit that leaves the box is replaced by a perturbed
copy of one that stayed. The population therefore settles on the set that holds orbits longest. The
share that leaves gives the escape rate, and frames of tangent vectors that are carried along the
surviving orbits give the Lyapunov exponents. One such measurement of all the rates is a *tally*.
Tallies are collected until their scatter shows that the mean is accurate enough.

- `natural_measure.py`: the entry point and its result.
- `long_run.py`: lets the population settle, and collects tallies on an attractor or a saddle.
- `cloning.py`: the population, its lines of descent, and true orbits that shadow those.
- `lyapunov.py`: the growth of tangent vectors, and the dimension that the exponents imply.
- `statistics.py`: turns tallies into figures with standard errors.
"""

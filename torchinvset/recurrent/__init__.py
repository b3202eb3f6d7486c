"""Equilibria and cycles, as the search, the analyses and the Morse graph all find them.

The way to a list of cycles has four steps, each with its file:

1. `guesses` makes `Cycles` that nearly close, from orbits or from other cycles.
2. `shooting` closes them by Newton's method, and polishes them to rounding level.
3. `floquet` gives their multipliers, and says which are degenerate.
4. `catalogue` takes guesses through steps 2 and 3, and keeps each cycle once.

The catalogues use `passage` to tell whether two closed orbits are the same, and `continuum` to
tell whether a degenerate cycle stands alone.

`nearest` takes the first two steps for a user's rough point, and picks the cycle that was meant.

`equilibria` solves for the zeros of a field directly, and `stationarity` recognizes the recurrent
orbits that never close, such as those on a torus or a chaotic attractor.
"""

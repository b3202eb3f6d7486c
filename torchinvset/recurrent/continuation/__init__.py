"""Follow equilibria and cycles through a parameter, by pseudo-arclength continuation (Keller 1977).

An orbit of a family solves n equations in n + 1 unknowns, of which the last is the parameter. The
solutions form curves, the *branches*. A branch is followed by a step along its tangent, and by
Newton's method back to it. An *event* is a point of a branch at which its stability changes.

- `equations.py`: the equations of an equilibrium and of a map's cycle, and what all kinds share.
- `shooting_equations.py`: those of a flow's closed orbit, with their mesh.
- `cycle_shape.py`: the extent of such an orbit, and the signature by which it is known.
- `matrices.py`: the linear algebra of Newton's method, and of multipliers.
- `solution.py`: one point of a branch, and the corrector that finds it.
- `stepping.py`: the steps along a branch, and how it ends.
- `cycle_ends.py`: the ends of a flow's cycles at Hopf points and homoclinic orbits.
- `events.py`: the location and the kind of the events within a step.
- `criticality.py`: whether a Hopf, flip or torus point is supercritical.
- `switching.py`: first points on the branches that begin at an event.
- `signatures.py`: the test of whether an orbit lies on a given step.
- `curves.py`: a whole branch, and the collection of those that are known.

The work is on one orbit at a time, and its arrays are small. So it is done in NumPy, whose calls
cost far less than torch's. All of it is in the inner coordinates of the extended system.
"""

"""`manifold`: the stable and unstable manifolds of a point, a cycle or a set.

The invariant set whose manifold is wanted is the *anchor*. A point is on the manifold if it has a
witness: a true orbit that leads from the point to the anchor, forward in time for a stable manifold
and backward for an unstable one. An evenly spaced pool of such points is grown outward from the
anchor, by perturbing and extending known witnesses and making the guesses true with Newton's
method. The pool is refined until it has a few times n points, and n of them are then selected.

- `manifold.py`: the entry point, the selection of the points, and the result.
- `anchor.py`: checks that the given points are invariant, and makes pseudo-orbits among them.
- `approach_orbits.py`: solves for witnesses, and for the manifold's tangent vectors.
- `growth.py`: grows and refines the pool.
"""

"""True orbits: Newton's method that makes them, and the graph that keeps them.

- `paths` has the type for a batch of orbits of different lengths.
- `transitions` makes pseudo-orbits from a cloud of points.
- `newton` turns pseudo-orbits into true orbits. The linear algebra of its steps is in `dense_step`
  for few dimensions, and in `frame_step` and `krylov` for many.
- `graph` stores true orbits, and how they run into one another.
- `trails` samples short trajectories for the pictures of a flow.
"""

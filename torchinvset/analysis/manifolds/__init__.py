"""`manifold`: the stable and unstable manifolds of a point, a cycle or a set."""

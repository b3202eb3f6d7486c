"""True orbits: Newton's method that makes them, and the graph that keeps them."""

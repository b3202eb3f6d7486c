"""A user's system as the algorithms see it: a fast map on the cube [-1, 1]^d, with Jacobians."""

"""`equilibria`: the zeros of a flow's field, and their stability."""

"""Questions about the dynamics on the invariant set, with a file or a folder for each.

- `equilibria/`: the zeros of a flow's field.
- `periodic/`: the periodic points of a map, and the closed orbits of a flow.
- `measure/`: the natural measure, with its escape rate and Lyapunov exponents.
- `manifolds/`: stable and unstable manifolds.
- `basins/`: the attractors, and which starts go to each.
- `morse_graph.py`: the recurrent pieces of the set, and which leads to which.

Three files serve several of these. `autonomous.py` checks that a system is an autonomous flow,
`ordering.py` sorts the points of an answer, and `set_comparison.py` tells whether long orbits have
settled on the same set.
"""

"""`equilibria`: the zeros of a flow's field, and their stability.

Newton's method runs on the field itself, so nothing is integrated. It is started from random
points, three times as many in each round, until two rounds in a row find no new zero. The
catalogue in `recurrent/catalogue/equilibria.py` solves each batch, removes duplicates, and tells
isolated zeros from a continuum. The eigenvalues of the field's Jacobian give the stability.

- `equilibria.py`: the entry point and its result.
- `multistart.py`: where Newton's method is started, and when the search stops.
"""

"""The subdivision algorithm of Dellnitz and Hohmann, which covers the invariant set with cells.

At *level* k, the cube is divided into 2**k cells along each axis, and a cell is given by its d
whole-number coordinates on that grid. Its *children* are the 2**d cells of the next level in it.

- `bounds` says which cells the image of a cell may meet.
- `graph` builds the graph of those overlaps, and keeps the cells on its endless paths.
- `subdivision` repeats that up to a given level, within the limits on size and memory.
- `covering` has the entry point `cover`, and its result.
- `components` finds the recurrent parts of a graph, and `lookup` finds the cell of a point.
"""

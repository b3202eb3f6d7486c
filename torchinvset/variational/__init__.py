"""The variational method of Junge and Kevrekidis, which these files call "the paper".

It moves a cloud of points until the cloud coincides with its own image.

- `cloud`, `energy` and `lennard_jones` are the paper's parts, as modules for any optimizer.
- `minimize` is the entry point that puts them together, and `loop` runs its steps.
- `descent` takes the steps of L-BFGS, on the energy and the user's `potential`.
- `levels` grows the cloud from a few points to all, and `renewal` replaces its stray points.
- `checkpoint` saves a run, and resumes it.
"""

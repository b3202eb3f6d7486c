"""The search behind `invariant_set`: n points spread evenly over the maximal invariant set.

A point is on that set if its orbit stays in the box for all past and future time. So the search
collects orbits, and not points. It stores pieces of true orbit, called *arcs*, in an *orbit
graph*. An arc is either *recurrent* (a fixed point, a cycle or a stationary orbit), or it starts
within a tiny *jump* of an older arc, and then runs into another or goes on by simulation. Every
position on an arc, called a *site*, therefore has a past and a future. The *pool* holds sites
whose points are at least a distance apart, its *resolution*. *Seeders* look for orbits from
scratch, starting from a rough *outline* of the set. *Proposers* make new orbits from the pool's
points, until none of them fills a gap any more. The resolution is then lowered, and so on until
the pool has several times n points. At last n of them are selected, and each is backed by a true
orbit through it, its *witness*.

The search works in *inner coordinates*, in which the box is the cube [-1, 1]^d. A *step* is one
application of the map, which for a flow is the time T. Effort is counted as *work*, in steps of a
small compiled map. It is never timed, so a seed fixes the whole run. `docs/method.md` has more.
To read the code, begin with `stages.py`.

From the call to the result:

- `invariant_set.py`: the public functions `invariant_set` and `follow`.
- `request.py`: their checked arguments.
- `parameter_sweep.py`: one run for each value of a parameter, for `follow`.
- `run.py`: one run, with its progress bar, its interruptions and its `Result`.
- `checkpoint.py`: saving and resuming a search.
- `selection.py`, `witnesses.py`, `message.py`: the n points, their orbits, and the verdict.

The state of a search:

- `state.py`: `Search`, which nearly every function here takes first.
- `pool.py`: the evenly spaced points.
- `discoveries.py`: what seeders and proposers hand back.
- `admission.py`: how that enters the graph and the pool.
- `scales.py`: the constants that several files share.

The order of the work:

- `stages.py`: seed, outline, audit, fill, probe, and audit again.
- `seeder_rounds.py`: which seeders run when.
- `growth.py`: the loops that run the proposers and lower the resolution.
- `schedule.py`: which proposer has the next turn.
- `escape_audit.py`: the test for orbits that only seemed to stay.

Where to look for orbits:

- `outline.py`, `region.py`: the rough outline, and the part of it that is still unexplored.
- `seeders.py`, `edge_tracking.py`: guesses from scratch.
- `proposers.py`, `branch_targets.py`: guesses from the pool's points.

From a guess to an arc, one file for each kind of orbit:

- `cycle_arcs.py`: fixed points and cycles.
- `repelling_cycles.py`, `steep_cycles.py`: the cycles of a flow that need special means.
- `stationary_orbits.py`: long orbits on attractors and tori.
- `departures.py`: orbits that leave a known one.
- `connections.py`: orbits from one known orbit to another.
- `rejoining.py`: given orbits, tied into the graph at their ends.
- `backward_orbits.py`: orbits that can only be computed backward in time.
- `rates.py`, `flow_arcs.py`: what those files share, about lengths of orbits and about flows.

For other analyses:

- `component_orbits.py`: runs the seeders in the components of a cell graph, for `morse_graph`.
"""

"""What each command does, given its parsed flags.

A command that computes something returns the status of its result, from which `main` takes the exit
status. It checks its output files first, so that a bad name does not cost a long run.
"""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from textwrap import indent
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..analysis.basins.basins import basins
from ..analysis.bifurcations.bifurcations import bifurcations
from ..analysis.bifurcations.diagram import Diagram
from ..analysis.equilibria.equilibria import equilibria
from ..analysis.manifolds.manifold import manifold
from ..analysis.measure.natural_measure import natural_measure
from ..analysis.morse_graph import morse_graph
from ..analysis.periodic.periodic_orbits import periodic_orbits
from ..analysis.periodic.periodic_points import periodic_points
from ..base import checks
from ..base.status import Status
from ..cells.covering import cover
from ..files.points import starting_points
from ..models.box import Box, enclosing
from ..models.validation import Map
from ..results.answer import Answer
from ..results.result import Result, load, write_sweep
from ..search.invariant_set import follow, invariant_set
from ..systems import BY_NAME
from ..variational.cloud import PointCloud
from ..variational.lennard_jones import LennardJones
from ..variational.minimize import minimize
from .loading import load_family, load_functions, load_system
from .outputs import check_outputs, deliver, present, spare_earlier_files
from .saving import SweepFile, rescued
from .workers import workers

#: The flags of the Lennard-Jones potential, each with the parameter that it sets.
_POTENTIAL = {"weight": "weight", "exponent": "p", "delta": "delta", "local_delta": "local"}
#: The flags that only one of the two methods of `run` takes.
_ENERGY_ONLY = ("init", "steps", "tol", "multilevel", "lennard_jones", *_POTENTIAL)
_ORBITS_ONLY = ("horizon", "keep_orbits")
#: The flags that name a function in a file of the user's.
_FUNCTIONS = ("avoid", "constraint")
#: The size of the cloud for `--method energy` without `-n`. It is the default of `invariant_set`.
_DEFAULT_POINTS = 1000


def run_command(options: Namespace) -> Status:
    """Compute the invariant set, from orbits or by minimizing the paper's energy."""
    f, box = load_system(options)
    check_outputs(options, box)
    overlay = _overlays(options, box)
    if options.method == "energy":
        _refuse(options, (*_ORBITS_ONLY, *_FUNCTIONS), "is not for --method energy")
        result = _minimized(f, box, options)
    else:
        _refuse(options, _ENERGY_ONLY, "needs --method energy")
        more = _given(options, "start", "checkpoint")
        result = invariant_set(f, box, **_search_options(options), **more)
    result.settings["command"] = options.line
    deliver(result, options, options.system, overlay=overlay)
    return result.status


def follow_command(options: Namespace) -> Status:
    """Compute the invariant set for each value of `--sweep`, and save the results as they come."""
    name, values = options.sweep
    family = load_family(options)
    _, box = family(**{name: values[0]})
    check_outputs(options, box, (".npz",))
    file = SweepFile(options.out) if options.out else None
    done: dict[int, Result] = {}  # by the position of the value
    finished = False

    def system_at(value: float) -> Map:
        return family(**{name: value})[0]

    def so_far() -> tuple[list[float], list[Result]]:
        return [values[position] for position in done], list(done.values())

    try:
        with suppress(KeyboardInterrupt), workers(options.scheduler) as executor:
            settings = _search_options(options) | {"executor": executor}
            series = follow(system_at, values, box, **settings)
            for position, result in _numbered(series):
                value = values[position]
                done[position] = result
                result.settings |= {"command": options.line, "parameter": name, "value": value}
                if file:
                    file.update(*so_far())
                summary = f"n = {len(result.points)}, spacing {result.spacing:.2g}"
                tqdm.write(f"{name} = {value:<10.6g} {result.status}, {summary}")
            statuses = [result.status for result in done.values()]
            finished = len(done) == len(values) and Status.INTERRUPTED not in statuses
    finally:  # a value that fails does not cost the others
        if file and done:
            file.close(*so_far(), finished)
    if options.animate and done:
        _animate(options, name, box, *so_far(), finished)
    return done[len(values) - 1].status if finished else Status.INTERRUPTED


def _numbered(series: Iterator[Result]) -> Iterator[tuple[int, Result]]:
    """Yield each result of `follow` with the position of its value.

    If a value fails, the results that workers have finished out of turn are yielded before the
    error is raised, so that they can be saved too.
    """
    try:
        yield from enumerate(series)
    except Exception:
        yield from getattr(series, "out_of_turn", {}).items()
        raise


def _animate(
    options: Namespace,
    name: str,
    box: Box,
    values: list[float],
    results: list[Result],
    finished: bool,
) -> None:
    """Write the `--animate` file. If that fails and there is no `--out`, rescue the sweep."""
    from ..plots.animation import save_animation

    if not finished:
        spare_earlier_files(options, "animate")
    titles = [f"{name} = {value:.4g}" for value in values]
    frames = list(zip(titles, map(np.asarray, results), strict=True))
    try:
        save_animation(options.animate, frames, box, options.axes)
    except OSError as error:
        if options.out:
            raise
        kept = rescued(lambda path: write_sweep(path, values, results, finished), "sweep.npz")
        raise OSError(f"{error}. {kept}") from error


def cover_command(options: Namespace) -> Status:
    return _run_analysis(options, cover, "levels", "max_cells")


def morse_command(options: Namespace) -> Status:
    return _run_analysis(options, morse_graph, "levels", "max_cells")


def periodic_command(options: Namespace) -> Status:
    return _run_finder(options, periodic_points, "period", "seed", "backend")


def equilibria_command(options: Namespace) -> Status:
    return _run_finder(options, equilibria, "seed")


def orbits_command(options: Namespace) -> Status:
    if options.search and options.longest is None:
        raise ValueError("--longest is required, unless you give --start and --no-search")
    return _run_finder(options, periodic_orbits, "longest", "seed", "backend")


def bifurcations_command(options: Namespace) -> Status:
    """Compute the bifurcation diagram over the interval of `--sweep`."""
    name, interval = options.sweep
    family = load_family(options)
    box = enclosing(*(family(**{name: end})[1] for end in interval))
    check_outputs(options, box, is_diagram=True)
    overlay = [_diagram(file, box) for file in options.overlay]
    settings = _given(options, "longest", "attractors", "seed", "device", "max_seconds")
    settings |= load_functions(options, *_FUNCTIONS) | {"progress": not options.quiet}
    diagram = bifurcations(
        lambda value: family(**{name: value})[0], interval, box, name=name, **settings
    )
    diagram.settings |= {"command": options.line, "family": options.system}
    deliver(diagram, options, options.system, overlay=overlay)
    return diagram.status


def _diagram(file: str, box: Box) -> Diagram:
    """Read an `--overlay` file for a diagram."""
    other = load(file)
    if not (isinstance(other, Diagram) and other.box.dim == box.dim):
        raise ValueError(f"only a diagram with {box.dim} axes can overlay this one, and not {file}")
    return other


def measure_command(options: Namespace) -> Status:
    return _run_analysis(options, natural_measure, "n", "tolerance", "seed")


def manifold_command(options: Namespace) -> Status:
    flags = ("through", "kind", "n", "longest", "keep_orbits", "seed", "backend")
    return _run_analysis(options, manifold, *flags)


def basins_command(options: Namespace) -> Status:
    return _run_analysis(options, basins, "starts", "seed")


def show_command(options: Namespace) -> None:
    """Print the summary of a saved result, and draw or convert it as the flags ask."""
    answer = load(options.file)
    check_outputs(options, answer.box, is_diagram=isinstance(answer, Diagram))
    if isinstance(answer, Diagram):
        overlay = [_diagram(file, answer.box) for file in options.overlay]
    else:
        overlay = _overlays(options, answer.box, answer)
    if answer.status == Status.INTERRUPTED:
        spare_earlier_files(options, "out")
    if options.out:
        answer.save(options.out)
    present(answer, options, options.file, overlay=overlay)


def systems_command(options: Namespace) -> None:
    """List the built-in systems, each with its defaults and the opening of its docstring."""
    for name, system in BY_NAME.items():
        parameters = inspect.signature(system).parameters.values()
        defaults = " ".join(f"{each.name}={each.default:g}" for each in parameters)
        description = (inspect.getdoc(system) or "").partition("\n\nParameters\n")[0]
        print(f"{name:<18} {defaults}\n{indent(description, '    ')}")


def _minimized(f: Map, box: Box, options: Namespace) -> Result:
    """The result of `run --method energy`."""
    cloud, origin = _first_cloud(box, options)
    potential = _potential(options)
    settings = _given(options, "steps", "tol", "multilevel", "backend", "checkpoint", "max_seconds")
    result = minimize(f, cloud, potential=potential, progress=not options.quiet, **settings)
    result.settings |= origin
    return result


def _first_cloud(box: Box, options: Namespace) -> tuple[PointCloud, dict[str, Any]]:
    """The cloud that `minimize` starts from, and the settings that say where it came from."""
    device = checks.present_device(options.device)
    dtype = getattr(torch, options.dtype)
    if options.start is not None:
        _refuse(options, ("n", "init"), "conflicts with --start, which is the whole cloud")
        points = starting_points(options.start, box.dim, box.names).to(device, dtype)
        return PointCloud(points, box=box), {"start": options.start}
    n = _DEFAULT_POINTS if options.n is None else options.n
    cloud = PointCloud.sample(box, n, **_given(options, "init", "seed"), device=device, dtype=dtype)
    return cloud, {"init": options.init or "random", "seed": options.seed}


def _potential(options: Namespace) -> LennardJones | None:
    """The potential that `--lennard-jones` asks for, if it is given."""
    if options.lennard_jones is None:
        _refuse(options, tuple(_POTENTIAL), "needs --lennard-jones M")
        return None
    given = {_POTENTIAL[flag]: value for flag, value in _given(options, *_POTENTIAL).items()}
    return LennardJones(options.lennard_jones, **given)


def _run_finder(options: Namespace, find: Callable[..., Answer], *flags: str) -> Status:
    """Do as `_run_analysis` does, for an entry point that takes guesses."""
    if not options.search and options.start is None:
        raise ValueError("--no-search needs --start, with the guesses to solve")
    return _run_analysis(options, find, "start", "search", *flags)


def _run_analysis(options: Namespace, compute: Callable[..., Answer], *flags: str) -> Status:
    """Call the entry point `compute` on the system, deliver its answer, and return the status.

    `flags` names the options that are passed on, besides those that every entry point takes.
    """
    f, box = load_system(options)
    check_outputs(options, box)
    _overlays(options, box)  # so that a bad file is refused before the work
    options.progress = not options.quiet
    functions = load_functions(options, *(flag for flag in _FUNCTIONS if flag in options))
    settings = _given(options, "device", "progress", "max_seconds", *flags)
    answer = compute(f, box, **settings, **functions)
    answer.settings["command"] = options.line
    deliver(answer, options, options.system, overlay=_overlays(options, box, answer))
    return answer.status


def _overlays(options: Namespace, box: Box, under: Any = None) -> list[Any]:
    """Read the `--overlay` files, for drawing over the answer `under`.

    A saved result keeps the look that it has alone, and any other file gives plain points. A cloud
    that is drawn over cells takes its colours from the cells.
    """
    found: list[Any] = []
    for file in options.overlay:
        layer: Any = starting_points(file, box.dim, box.names, "overlay")
        with suppress(ValueError):
            layer = load(file)
        if hasattr(under, "_over") and isinstance(layer, Result | torch.Tensor):
            layer = under._over(np.asarray(layer))
        found.append(layer)
    return found


def _search_options(options: Namespace) -> dict[str, Any]:
    """The keyword arguments that `invariant_set` and `follow` share."""
    given = _given(options, "n", "seed", "device", "backend", "max_seconds", *_ORBITS_ONLY)
    given |= load_functions(options, *_FUNCTIONS)
    return given | {"dtype": getattr(torch, options.dtype), "progress": not options.quiet}


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """The values of those of the named flags that are set. The rest keep the library's defaults."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    """Raise a ValueError with this reason if any of the named flags is set."""
    for name in _given(options, *names):
        flag = "-n" if name == "n" else "--" + name.replace("_", "-")
        raise ValueError(f"{flag} {reason}")

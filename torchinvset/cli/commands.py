"""What each command does. Those that can be interrupted return their status."""

from __future__ import annotations

import inspect
from argparse import Namespace
from contextlib import suppress
from typing import Any

import torch
from tqdm import tqdm

from .. import covering, invariant
from ..base import checks
from ..box import Box
from ..cloud import PointCloud
from ..dynamics.adopt import Map
from ..files.points import starting_points
from ..lennard_jones import LennardJones
from ..minimization import minimize
from ..morse import morse_graph
from ..periodic import periodic_points
from ..result import Result, load, save_sweep
from ..status import Status
from ..systems import BY_NAME
from .loading import load_family, load_functions, load_system
from .outputs import check_outputs, deliver, present, save_table
from .workers import workers

_POTENTIAL = {"weight": "weight", "exponent": "p", "delta": "delta", "local_delta": "local"}
_ENERGY_ONLY = ("init", "steps", "tol", "multilevel", "lennard_jones", *_POTENTIAL)
_ORBITS_ONLY = ("horizon", "keep_orbits")
_FUNCTIONS = ("avoid", "constraint")


def run(options: Namespace) -> Status:
    f, box = load_system(options)
    check_outputs(options, box)
    if options.method == "energy":
        _refuse(options, (*_ORBITS_ONLY, *_FUNCTIONS), "is not for --method energy")
        result = _minimized(f, box, options)
    else:
        _refuse(options, _ENERGY_ONLY, "needs --method energy")
        more = _given(options, "start", "checkpoint")
        result = invariant.invariant_set(f, box, **_search_options(options), **more)
    result.settings["command"] = options.line
    deliver(result, options, options.system)
    return result.status


def follow(options: Namespace) -> Status:
    name, values = options.sweep
    family = load_family(options)
    box = family(**{name: values[0]})[1]
    check_outputs(options, box, (".npz",))
    results: list[Result] = []
    try:
        with suppress(KeyboardInterrupt), workers(options.scheduler) as executor:
            settings = _search_options(options) | {"executor": executor}
            series = invariant.follow(lambda v: family(**{name: v})[0], values, box, **settings)
            for value, result in zip(values, series, strict=False):
                result.settings |= {"command": options.line, "parameter": name, "value": value}
                results.append(result)
                summary = f"n = {len(result.points)}, spacing {result.spacing:.2g}"
                tqdm.write(f"{name} = {value:<10.6g} {result.status}, {summary}")
    finally:  # a value that fails does not cost those before it
        if options.out and results:
            save_sweep(options.out, values[: len(results)], results)
    if options.animate and results:
        from ..plots.animation import save_animation

        frames = [
            (f"{name} = {v:.4g}", r.points.cpu().numpy())
            for v, r in zip(values, results, strict=False)
        ]
        save_animation(options.animate, frames, box, options.axes)
    return results[-1].status if len(results) == len(values) else Status.INTERRUPTED


def cover(options: Namespace) -> None:
    cells, overlay = _on_cells(covering.cover, options)
    save_table(options, cells.box, "covering", cells.centers, {}, radius=cells.radius.tolist())
    present(cells, options, options.system, points=overlay)


def morse(options: Namespace) -> None:
    graph, overlay = _on_cells(morse_graph, options)
    centers = [piece.centers for piece in graph.sets]
    pieces = torch.arange(len(centers)).repeat_interleave(torch.tensor([*map(len, centers)]).long())
    points = torch.cat([torch.zeros(0, graph.box.dim, dtype=torch.float64), *centers])
    radius = ((graph.box.high - graph.box.low) / 2 ** (options.levels + 1)).tolist()
    header = {"radius": radius, "edges": graph.edges, "merged": graph.merged}
    save_table(options, graph.box, "morse graph", points, {"piece": pieces}, **header)
    present(graph, options, options.system, points=overlay)


def periodic(options: Namespace) -> None:
    f, box = load_system(options)
    check_outputs(options, box)
    settings = _given(options, "seed", "device", "backend") | load_functions(options, "avoid")
    found = periodic_points(f, box, options.period, **settings)
    columns = {"period": found.periods, "isolated": found.isolated}
    for axis, values in enumerate(found.multipliers.T):
        columns |= {f"multiplier{axis}_real": values.real, f"multiplier{axis}_imag": values.imag}
    save_table(
        options, box, "set of periodic points", found.points, columns, status=found.status.value
    )
    present(found, options, options.system)


def show(options: Namespace) -> None:
    result = load(options.file)
    check_outputs(options, result.box)
    deliver(result, options, options.file)


def systems(options: Namespace) -> None:
    for name, system in BY_NAME.items():
        defaults = (
            f"{p.name}={p.default:g}" for p in inspect.signature(system).parameters.values()
        )
        print(f"{name:<18} {' '.join(defaults)}\n    {inspect.getdoc(system)}")


def _minimized(f: Map, box: Box, options: Namespace) -> Result:
    device, dtype = checks.present_device(options.device), getattr(torch, options.dtype)
    if options.start is None:
        n = 1000 if options.n is None else options.n
        cloud = PointCloud.sample(
            box, n, **_given(options, "init", "seed"), device=device, dtype=dtype
        )
        origin = {"init": options.init or "random", "seed": options.seed}
    else:
        _refuse(options, ("n", "init"), "conflicts with --start, which is the whole cloud")
        cloud = PointCloud(
            starting_points(options.start, box.dim, box.names).to(device, dtype), box=box
        )
        origin = {"start": options.start}
    potential = None
    if options.lennard_jones is None:
        _refuse(options, tuple(_POTENTIAL), "needs --lennard-jones M")
    else:
        given = {_POTENTIAL[flag]: value for flag, value in _given(options, *_POTENTIAL).items()}
        potential = LennardJones(options.lennard_jones, **given)
    settings = _given(options, "steps", "tol", "multilevel", "backend", "checkpoint")
    result = minimize(f, cloud, potential=potential, progress=not options.quiet, **settings)
    result.settings |= origin
    return result


def _on_cells(compute: Any, options: Namespace) -> tuple[Any, torch.Tensor | None]:
    f, box = load_system(options)
    check_outputs(options, box)
    overlay = None
    if options.overlay is not None:
        overlay = starting_points(options.overlay, box.dim, box.names)
    settings = _given(options, "max_cells", "device") | load_functions(options, "avoid")
    return compute(f, box, options.levels, **settings), overlay


def _search_options(options: Namespace) -> dict[str, Any]:
    given = _given(options, "n", "seed", "device", "backend", *_ORBITS_ONLY)
    given |= load_functions(options, *_FUNCTIONS)
    return given | {"dtype": getattr(torch, options.dtype), "progress": not options.quiet}


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set; the others keep the library's defaults."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in _given(options, *names):
        raise ValueError(f"{'-n' if name == 'n' else '--' + name.replace('_', '-')} {reason}")

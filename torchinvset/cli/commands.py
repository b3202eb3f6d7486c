"""What each command does. Those that can be interrupted return their status."""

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

import torchinvset as tis

from ..analysis.measure.natural_measure import natural_measure
from ..analysis.morse_graph import morse_graph
from ..analysis.periodic.periodic_orbits import periodic_orbits
from ..analysis.periodic.periodic_points import periodic_points
from ..base import checks
from ..base.status import Status
from ..files.points import starting_points
from ..models.box import Box
from ..models.validation import Map
from ..results.answer import Answer
from ..results.result import Result, load, write_sweep
from ..systems import BY_NAME
from ..variational.cloud import PointCloud
from ..variational.lennard_jones import LennardJones
from ..variational.minimize import minimize
from .loading import load_family, load_functions, load_system
from .outputs import check_outputs, deliver, present, spare_earlier_files
from .saving import SweepFile, rescued
from .workers import workers

_POTENTIAL = {"weight": "weight", "exponent": "p", "delta": "delta", "local_delta": "local"}
_ENERGY_ONLY = ("init", "steps", "tol", "multilevel", "lennard_jones", *_POTENTIAL)
_ORBITS_ONLY = ("horizon", "keep_orbits")
_FUNCTIONS = ("avoid", "constraint")


def run(options: Namespace) -> Status:
    f, box = load_system(options)
    check_outputs(options, box)
    overlay = _overlays(options, box)
    if options.method == "energy":
        _refuse(options, (*_ORBITS_ONLY, *_FUNCTIONS), "is not for --method energy")
        result = _minimized(f, box, options)
    else:
        _refuse(options, _ENERGY_ONLY, "needs --method energy")
        more = _given(options, "start", "checkpoint")
        result = tis.invariant_set(f, box, **_search_options(options), **more)
    result.settings["command"] = options.line
    deliver(result, options, options.system, overlay=overlay)
    return result.status


def follow(options: Namespace) -> Status:
    name, values = options.sweep
    family = load_family(options)
    box = family(**{name: values[0]})[1]
    check_outputs(options, box, (".npz",))
    done: dict[int, Result] = {}
    file, finished = options.out and SweepFile(options.out), False

    def so_far() -> tuple[list[float], list[Result]]:
        return [values[position] for position in done], list(done.values())

    try:
        with suppress(KeyboardInterrupt), workers(options.scheduler) as executor:
            settings = _search_options(options) | {"executor": executor}
            series = tis.follow(lambda v: family(**{name: v})[0], values, box, **settings)
            for position, result in _numbered(series):
                value, done[position] = values[position], result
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
    """The results with the positions of their values. Those done out of turn precede an error."""
    try:
        yield from enumerate(series)
    except Exception:
        yield from getattr(series, "out_of_turn", {}).items()
        raise


def _animate(
    options: Namespace, name: str, box: Box, values: list[float], results: list[Result],
    finished: bool,
) -> None:  # fmt: skip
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


def cover(options: Namespace) -> Status:
    return _answered(options, tis.cover, "levels", "max_cells")


def morse(options: Namespace) -> Status:
    return _answered(options, morse_graph, "levels", "max_cells")


def periodic(options: Namespace) -> Status:
    return _answered(options, periodic_points, "period", "seed", "backend")


def equilibria(options: Namespace) -> Status:
    return _answered(options, tis.equilibria, "seed")


def orbits(options: Namespace) -> Status:
    return _answered(options, periodic_orbits, "longest", "seed", "backend")


def measure(options: Namespace) -> Status:
    return _answered(options, natural_measure, "n", "tolerance", "seed")


def manifold(options: Namespace) -> Status:
    flags = ("through", "kind", "n", "longest", "keep_orbits", "seed", "backend")
    return _answered(options, tis.manifold, *flags)


def basins(options: Namespace) -> Status:
    return _answered(options, tis.basins, "starts", "seed")


def show(options: Namespace) -> None:
    answer = load(options.file)
    check_outputs(options, answer.box)
    overlay = _overlays(options, answer.box, answer)
    if answer.status == Status.INTERRUPTED:
        spare_earlier_files(options, "out")
    if options.out:
        answer.save(options.out)
    present(answer, options, options.file, overlay=overlay)


def systems(options: Namespace) -> None:
    for name, system in BY_NAME.items():
        defaults = (
            f"{p.name}={p.default:g}" for p in inspect.signature(system).parameters.values()
        )
        print(f"{name:<18} {' '.join(defaults)}\n{indent(inspect.getdoc(system) or '', '    ')}")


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
    settings = _given(options, "steps", "tol", "multilevel", "backend", "checkpoint", "max_seconds")
    result = minimize(f, cloud, potential=potential, progress=not options.quiet, **settings)
    result.settings |= origin
    return result


def _answered(options: Namespace, compute: Callable[..., Answer], *flags: str) -> Status:
    """Call `compute` with the system, its functions and these flags, and deliver its answer."""
    f, box = load_system(options)
    check_outputs(options, box)
    _overlays(options, box)  # so that a bad file is refused before the work
    options.progress = not options.quiet
    functions = load_functions(options, *filter(options.__contains__, _FUNCTIONS))
    answer = compute(
        f, box, **_given(options, "device", "progress", "max_seconds", *flags), **functions
    )
    answer.settings["command"] = options.line
    deliver(answer, options, options.system, overlay=_overlays(options, box, answer))
    return answer.status


def _overlays(options: Namespace, box: Box, under: Any = None) -> list[Any]:
    """Saved results look as they do alone. A cloud over cells takes its colours from those."""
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
    given = _given(options, "n", "seed", "device", "backend", "max_seconds", *_ORBITS_ONLY)
    given |= load_functions(options, *_FUNCTIONS)
    return given | {"dtype": getattr(torch, options.dtype), "progress": not options.quiet}


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set; the others keep the library's defaults."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in _given(options, *names):
        raise ValueError(f"{'-n' if name == 'n' else '--' + name.replace('_', '-')} {reason}")

"""Build a map and its box from the command line.

The system is a built-in name, or `FILE.py:name` for a function or a class in a file of the user's.
Flags give its parameters, say how it is written, and may replace its box.
"""

from __future__ import annotations

import difflib
import importlib.util
import inspect
import math
import numbers
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from torch import nn

from ..models.box import Box
from ..models.flow import Flow
from ..models.numpy_map import NumpyMap
from ..models.poincare import PoincareMap
from ..models.point_map import PointMap
from ..models.validation import Map
from ..systems import BY_NAME
from ..systems.base import FlowSystem


def load_system(options: Namespace) -> tuple[Map, Box]:
    """The map and the box that the options describe."""
    return load_family(options)()


def load_family(options: Namespace) -> Callable[..., tuple[Map, Box]]:
    """A function that takes further parameters as keywords, and returns the map and its box.

    The function can be pickled together with the user's own code, so a sweep can send it to
    workers.
    """
    if options.forced and options.flow in (None, "auto"):
        raise ValueError("--forced needs --flow T, with T the forcing period")
    if options.numpy and options.flow is not None:
        raise ValueError("--numpy is for maps. A field of one point takes --point or --scipy")
    if ":" in options.system or options.system.endswith(".py"):
        return partial(_build_system, options, *_from_file(options.system))
    source = _built_in(options.system, dict(options.param))
    if options.flow is not None or options.numpy or options.point or options.scipy:
        raise ValueError(
            "--flow, --numpy, --point and --scipy are for your own FILE.py:name. Use --param T=…"
        )
    return partial(_build_system, options, source, None)


def load_functions(options: Namespace, *flags: str) -> dict[str, Any]:
    """The user's functions that these flags name, by flag. Flags that are not set are left out.

    A bare name is looked up in the system's own file, and `FILE.py:name` in another.
    """
    system_file = options.system.rpartition(":")[0]
    functions = {}
    for flag in flags:
        name = getattr(options, flag)
        if name is None:
            continue
        if ":" not in name:
            if not system_file:
                raise ValueError(f"with a built-in system, give --{flag} as FILE.py:{name}")
            name = f"{system_file}:{name}"
        functions[flag], _ = _from_file(name)
    return functions


def _build_system(
    options: Namespace, source: Any, file_box: Any, /, **swept: float
) -> tuple[Map, Box]:
    """The map and the box for the class or function `source`, with the `swept` parameters.

    `file_box` is the variable `box` of the user's file, if there is one. The system's own `.box`
    takes precedence over it, and `--box` over both.
    """
    f = _with_parameters(source, dict(options.param) | swept, options.system)
    default_box = getattr(f, "box", None) or file_box
    f = _wrapped(f, options)
    if options.section:
        name, value, direction = options.section
        # The flow's box has the section's axis too, which the return map's box lacks.
        flow_box = None if default_box is None else Box(default_box)
        axis = _axis(name, flow_box)
        f = PoincareMap(f, axis, value, direction)
        default_box = None if flow_box is None else flow_box.without(axis)
    return f, _box(options, default_box, built_in=source in BY_NAME.values())


def _wrapped(f: Any, options: Namespace) -> Map:
    """The user's function as a map of tensors, by the flags that say how it is written."""
    T = None if options.flow == "auto" else options.flow
    max_step = math.inf if options.max_step is None else options.max_step
    if options.scipy:
        return Flow.from_scipy(f, T, forced=options.forced, max_step=max_step)
    if options.point and options.forced:
        raise ValueError("a forced field of one point, fun(t, y), takes --scipy and not --point")
    if options.point:
        f = PointMap(f)
    elif options.numpy:
        f = NumpyMap(f)
    if options.flow is not None or (options.section and not isinstance(f, Flow | FlowSystem)):
        return Flow(f, T, forced=options.forced, max_step=max_step)
    if options.max_step is not None:
        raise ValueError("--max-step is for your own field: give it with --flow or --scipy")
    return f


def _axis(name: str, box: Box | None) -> int:
    """The number of the axis that `--section` gives by its name or by its number."""
    names = list("xyz" if box is None else box.names or "xyz"[: box.dim])
    if name in names:
        return names.index(name)
    if name.isdecimal() and (box is None or int(name) < box.dim):
        return int(name)
    raise ValueError(
        f"--section names the axis {name!r}: give its number from 0, or one of " + ", ".join(names)
    )


def _built_in(name: str, parameters: dict[str, Any]) -> Any:
    """The class of a built-in system, after checking that its parameters are numbers."""
    if name not in BY_NAME:
        close = difflib.get_close_matches(name.lower(), BY_NAME, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        raise ValueError(
            f"unknown system {name!r}. {hint}"
            "`torchinvset systems` lists them, and FILE.py:name gives your own"
        )
    for key, value in parameters.items():
        if not isinstance(value, numbers.Real):
            raise ValueError(f"--param {key} must be a number, not {value!r}")
    return BY_NAME[name]


def _from_file(spec: str) -> tuple[Any, Any]:
    """The function or class that `FILE.py:name` names, and the file's variable `box` or None."""
    file, _, name = spec.rpartition(":")
    if not file or not name:
        raise ValueError(f"name the map in {spec!r} as FILE.py:name, like my_model.py:step")
    module = _import(Path(file).expanduser())
    if not callable(getattr(module, name, None)):
        names = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise ValueError(
            f"{file} has no function named {name!r}; it has {', '.join(names) or 'none'}"
        )
    return getattr(module, name), getattr(module, "box", None)


@cache
def _import(path: Path) -> ModuleType:
    """Run a file of the user's as a module. The cache keeps it from being run twice."""
    # The prefix keeps a file such as random.py from replacing the module of that name.
    spec = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"{path} does not exist, or is not a .py file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # for the file's own imports
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    cloudpickle.register_pickle_by_value(module)  # workers need not have the file
    return module


def _with_parameters(source: Any, parameters: dict[str, Any], name: str) -> Any:
    """Apply the parameters: a class is called with them, and a function gets them as keywords.

    `name` is the system's name, for the error about a parameter that it does not have.
    """
    if parameters:
        called = source.forward if isinstance(source, nn.Module) else source
        accepted = inspect.signature(called).parameters
        takes_any = any(p.kind == p.VAR_KEYWORD for p in accepted.values())
        unknown = parameters.keys() - accepted.keys()
        if unknown and not takes_any:
            # A function's first argument is the points, and not a parameter.
            names = list(accepted) if isinstance(source, type) else list(accepted)[1:]
            raise ValueError(
                f"{name} has no parameter {min(unknown)!r}; it has {', '.join(names) or 'none'}"
            )
    if isinstance(source, type):
        return source(**parameters)
    return partial(source, **parameters) if parameters else source


def _box(options: Namespace, default: Any, built_in: bool) -> Box:
    """The system's `default` box, as changed by `--box`, `--periodic` and `--names`."""
    if options.box is None and default is None:
        raise ValueError(f"{options.system} has no box of its own: give one, like --box=-2:2,-2:2")
    if built_in and options.box and len(options.box) != default.dim:
        raise ValueError(
            f"{options.system} has {default.dim} axes, but --box has {len(options.box)}"
        )
    box = Box(options.box or default)
    periodic, names = [], None
    if isinstance(default, Box) and default.dim == box.dim:
        # A periodic axis of the system's own box stays periodic, unless its bounds have changed.
        periodic = [axis for axis in default.periodic if box.bounds[axis] == default.bounds[axis]]
        names = default.names
    if options.periodic is not None:
        periodic = options.periodic
    return Box(box.bounds, periodic, names=options.names or names)

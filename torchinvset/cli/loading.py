"""From a name on the command line to a map and its box."""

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
    return load_family(options)()


def load_family(options: Namespace) -> Callable[..., tuple[Map, Box]]:
    """From further parameters to the map and its box. It pickles with the user's own code."""
    if options.forced and options.flow in (None, "auto"):
        raise ValueError("--forced needs --flow T, with T the forcing period")
    if options.numpy and options.flow is not None:
        raise ValueError("--numpy is for maps. A field of one point takes --point or --scipy")
    if ":" in options.system or options.system.endswith(".py"):
        return partial(_member, options, *_from_file(options.system))
    source = _built_in(options.system, dict(options.param))
    if options.flow is not None or options.numpy or options.point or options.scipy:
        raise ValueError(
            "--flow, --numpy, --point and --scipy are for your own FILE.py:name. Use --param T=…"
        )
    return partial(_member, options, source, None)


def load_functions(options: Namespace, *flags: str) -> dict[str, Any]:
    """Those that these flags name, in the system's file or in another."""
    file, functions = options.system.rpartition(":")[0], {}
    for flag in flags:
        if (name := getattr(options, flag)) is not None:
            if ":" not in name and not file:
                raise ValueError(f"with a built-in system, give --{flag} as FILE.py:{name}")
            functions[flag] = _from_file(name if ":" in name else f"{file}:{name}")[0]
    return functions


def _member(options: Namespace, source: Any, own: Any, /, **swept: float) -> tuple[Map, Box]:
    f = _with_parameters(source, dict(options.param) | swept, options.system)
    own, f = getattr(f, "box", None) or own, _wrapped(f, options)
    if options.section:  # the system's own box has the section's axis too
        (name, value, direction), whole = options.section, None if own is None else Box(own)
        f = PoincareMap(f, axis := _axis(name, whole), value, direction)
        own = whole and whole.without(axis)
    return f, _box(options, own, built_in=source in BY_NAME.values())


def _wrapped(f: Any, options: Namespace) -> Map:
    T = None if options.flow == "auto" else options.flow
    if options.scipy:
        return Flow.from_scipy(f, T, forced=options.forced)
    if options.point and options.forced:
        raise ValueError("a forced field of one point, fun(t, y), takes --scipy and not --point")
    f = PointMap(f) if options.point else NumpyMap(f) if options.numpy else f
    if options.flow is not None or (options.section and not isinstance(f, Flow | FlowSystem)):
        return Flow(f, T, forced=options.forced)
    return f


def _axis(name: str, box: Box | None) -> int:
    names = (box and box.names) or "xyz"[: box.dim if box else 3]
    axis = list(names).index(name) if name in list(names) else int(name) if name.isdecimal() else -1
    if not 0 <= axis < (box.dim if box else math.inf):
        raise ValueError(
            f"--section names the axis {name!r}: give its number from 0, or one of "
            + ", ".join(names)
        )
    return axis


def _built_in(name: str, parameters: dict[str, Any]) -> Any:
    if name not in BY_NAME:
        close = difflib.get_close_matches(name.lower(), BY_NAME, 1)
        raise ValueError(
            f"unknown system {name!r}. {f'Did you mean {close[0]}? ' if close else ''}"
            "`torchinvset systems` lists them, and FILE.py:name gives your own"
        )
    for key, value in parameters.items():
        if not isinstance(value, numbers.Real):
            raise ValueError(f"--param {key} must be a number, not {value!r}")
    return BY_NAME[name]


def _from_file(spec: str) -> tuple[Any, Any]:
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
    """A class is called with the parameters; a function gets them as keywords."""
    if parameters:
        called = source.forward if isinstance(source, nn.Module) else source
        accepted = inspect.signature(called).parameters
        takes_any = any(p.kind == p.VAR_KEYWORD for p in accepted.values())
        if (unknown := parameters.keys() - accepted.keys()) and not takes_any:
            names = list(accepted)[0 if isinstance(source, type) else 1 :]
            raise ValueError(
                f"{name} has no parameter {min(unknown)!r}; it has {', '.join(names) or 'none'}"
            )
    if isinstance(source, type):
        return source(**parameters)
    return partial(source, **parameters) if parameters else source


def _box(options: Namespace, default: Any, built_in: bool) -> Box:
    if options.box is None and default is None:
        raise ValueError(f"{options.system} has no box of its own: give one, like --box=-2:2,-2:2")
    if built_in and options.box and len(options.box) != default.dim:
        raise ValueError(
            f"{options.system} has {default.dim} axes, but --box has {len(options.box)}"
        )
    box = Box(options.box or default)
    # An axis of the system's own box still wraps, unless the new box cuts it.
    alike = isinstance(default, Box) and default.dim == box.dim
    own = default.periodic if alike else ()
    kept = [axis for axis in own if box.bounds[axis] == default.bounds[axis]]
    names = options.names or (default.names if alike else None)
    return Box(box.bounds, kept if options.periodic is None else options.periodic, names=names)

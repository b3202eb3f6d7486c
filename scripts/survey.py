"""Try `invariant_set`, with its defaults, on the maps and flows of Gilpin's dysts collection.

    python scripts/survey.py                  # all of them
    python scripts/survey.py Rossler HenonMap

Each system runs in a process of its own, on one thread, and compiles its own kernels. Its box is
that of a long simulation, a quarter wider each way, and a flow's T is a fifth of its listed period.
A run is right if it says that it is done, and the second half of that simulation and every rest
point that SciPy finds in the box are within two spacings of the cloud.
"""

from __future__ import annotations

import argparse
import importlib.util
import inspect
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.spatial import KDTree

import torchinvset as tis

#: The modules of dysts, each with the file that lists its systems' parameters.
KINDS = {"maps": "discrete_maps.json", "flows": "chaotic_attractors.json"}
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

#: The points that a simulation gives. An equally long transient before them is discarded.
SIMULATED_POINTS = 4000
#: The number of a flow's listed periods that these points span.
SIMULATED_PERIODS = 100
#: Rest points are sought from this many random starts, and accepted below this residual.
REST_STARTS, REST_RESIDUAL = 100, 1e-11
#: A simulation gives no box if its width along an axis is below this share of its largest value.
LEAST_WIDTH = 1e-3
#: The box is wider than the simulation by this share of the width, on each side.
MARGIN = 1 / 4
#: A flow takes this many steps in its listed period.
STEPS_PER_PERIOD = 5
#: A known point may be this many spacings from the cloud.
ALLOWED_SPACINGS = 2
#: This share of the width is added to the spacing, since that of a finite set may be 0.
SPACING_FLOOR = 1e-6


class EitherLibrary:
    """Stands in for NumPy in the collection's formulas, so that they take tensors too."""

    def __getattr__(self, name: str) -> Any:
        if not callable(plain := getattr(np, name)):
            return plain

        def call(first: Any, *others: Any) -> Any:
            if not torch.is_tensor(first):
                return plain(first, *others)
            return getattr(torch, name)(first, *(torch.as_tensor(o).to(first) for o in others))

        return call


class System:
    """One system of the collection, from its formula `rule` and the `facts` in the data file."""

    def __init__(self, rule: Callable[..., Any], facts: dict[str, Any], is_flow: bool) -> None:
        self.is_flow = is_flow
        self.start = np.atleast_1d(facts["initial_conditions"]).astype(float)
        self.period = float(facts.get("period") or 1)
        self._rule = rule
        # After the coordinates, a formula takes the time if it is a flow's, and then its parameters
        # in alphabetical order.
        parameters = [value for _, value in sorted(facts["parameters"].items())]
        self._extra = [0.0, *parameters] if is_flow else parameters

    def on_arrays(self, x: np.ndarray) -> np.ndarray:
        """The image of one `(d,)` point, or a flow's velocity there."""
        return np.atleast_1d(self._rule(*x, *self._extra)).astype(float)

    def on_tensors(self, points: torch.Tensor) -> torch.Tensor:
        """The images of `(n, d)` points, or a flow's velocities there."""
        values = self._rule(*points.unbind(-1), *self._extra)
        values = values if isinstance(values, tuple) else [values]
        return torch.stack([value + torch.zeros_like(points[:, 0]) for value in values], -1)

    def simulation(self) -> np.ndarray:
        """The second half of a long orbit from the listed start, as `(m, d)` points."""
        if self.is_flow:
            times = self.period * np.linspace(
                SIMULATED_PERIODS, 2 * SIMULATED_PERIODS, SIMULATED_POINTS
            )
            solved = solve_ivp(
                lambda t, x: self.on_arrays(x),
                (0, times[-1]),
                self.start,
                "LSODA",
                times,
                rtol=1e-9,
                atol=1e-11,
            )
            return solved.y.T
        orbit = [self.start]
        for _ in range(2 * SIMULATED_POINTS):
            orbit.append(self.on_arrays(orbit[-1]))
        return np.array(orbit[SIMULATED_POINTS:])

    def rest_points(self, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
        """The equilibria or fixed points that SciPy finds in the box, with repetitions."""

        def motion(x: np.ndarray) -> np.ndarray:
            return self.on_arrays(x) - (0 if self.is_flow else x)

        starts = np.random.default_rng(0).uniform(low, high, (REST_STARTS, len(low)))
        found = (fsolve(motion, start, xtol=1e-13, full_output=True)[0] for start in starts)
        return [
            x
            for x in found
            if abs(motion(x)).max() < REST_RESIDUAL and ((low < x) & (x < high)).all()
        ]


def collection() -> dict[str, System]:
    """The autonomous systems whose formulas take one number for each axis and each parameter."""
    spec = importlib.util.find_spec("dysts")
    if spec is None or spec.origin is None:
        sys.exit('dysts is missing. Install it with: pip install ".[bench]"')
    systems = {}
    for kind, file in KINDS.items():
        module: Any = importlib.import_module(f"dysts.{kind}")
        module.np = EitherLibrary()
        entries = json.loads((Path(spec.origin).parent / "data" / file).read_text())
        for name, facts in entries.items():
            rule = getattr(getattr(module, name, None), "_rhs", None)
            rule = getattr(rule, "py_func", rule)  # the plain function, if Numba has wrapped it
            unfit = any(facts.get(word) for word in ("delay", "nonautonomous", "unbounded_indices"))
            if rule is None or unfit or not all(map(np.isscalar, facts["parameters"].values())):
                continue
            system = System(rule, facts, kind == "flows")
            if "self" not in inspect.signature(rule).parameters and takes_tensors(system):
                systems[f"{name}Map" if kind == "maps" else name] = system
    return systems


def takes_tensors(system: System) -> bool:
    """Whether the system's formula works on a batch of tensors, and gives every coordinate."""
    try:
        values = system.on_tensors(torch.from_numpy(system.start).repeat(2, 1))
    except (TypeError, RuntimeError, AttributeError):
        return False
    return values.shape[1] == len(system.start)


def judge(system: System, n: int) -> dict[str, Any]:
    """Run `invariant_set` on one system, and return the "verdict" and the CPU "seconds"."""
    with np.errstate(all="ignore"):
        path = system.simulation()
        width = np.ptp(path, axis=0)
        if not (width > LEAST_WIDTH * np.abs(path).max()).all():  # this also catches NaN
            return {"verdict": "no box", "seconds": None}
        low, high = path.min(0) - MARGIN * width, path.max(0) + MARGIN * width
        known = np.vstack([path, *system.rest_points(low, high)])
    T = system.period / STEPS_PER_PERIOD
    f = tis.Flow(system.on_tensors, T) if system.is_flow else system.on_tensors
    began = time.process_time()
    result = tis.invariant_set(f, np.c_[low, high].tolist(), n, progress=False)
    seconds = time.process_time() - began
    widest = KDTree(result.points.numpy()).query(known)[0].max()
    miss = widest / (result.spacing + SPACING_FLOOR * width.max())
    verdict = "right" if miss <= ALLOWED_SPACINGS else "wrong"
    done = result.status in ("converged", "finite", "empty")
    return {"verdict": verdict if done else str(result.status), "seconds": seconds}


def in_own_process(name: str, n: int, limit: float, shared: str) -> dict[str, Any]:
    """Judge one system in a new process, which is stopped after `limit` seconds.

    The process gets a copy of the cache folder `shared`. So the kernels that all systems share are
    compiled already, as they are after any first run.
    """
    with tempfile.TemporaryDirectory() as folder:
        cache = shutil.copytree(shared, folder, dirs_exist_ok=True)
        command = [sys.executable, __file__, name, "--here", "-n", str(n)]
        try:
            done = subprocess.run(
                command,
                capture_output=True,
                text=True,
                timeout=limit,
                env=os.environ | ONE_THREAD | {"TORCHINVSET_CACHE": cache},
            )
        except subprocess.TimeoutExpired:
            return {"verdict": "too slow", "seconds": limit}
    return {"verdict": "error", "seconds": None} if done.returncode else json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("-n", type=int, default=1000)
    parser.add_argument(
        "--limit", type=float, default=90, help="seconds for a system, with its simulation"
    )
    parser.add_argument("--here", action="store_true", help="judge one system in this process")
    options, systems = parser.parse_args(), collection()
    if unknown := [name for name in options.names if name not in systems]:
        parser.error(f"no system is called {unknown[0]}. Choose from {', '.join(systems)}")
    if options.here:
        return print(json.dumps(judge(systems[options.names[0]], options.n)))
    rows = []
    with tempfile.TemporaryDirectory() as shared:
        os.environ["TORCHINVSET_CACHE"] = shared
        for dim in 1, 2, 3, 4:  # fill the cache with the kernels that all systems share
            f = tis.systems.Product(dim)
            tis.invariant_set(f, f.box, 10, progress=False)
        for name in options.names or systems:
            row = in_own_process(name, options.n, options.limit, shared)
            rows.append(row)
            print(f"{name:24} {row['verdict']:10} {row['seconds'] or 0:5.1f} s", flush=True)
    print(dict(Counter(row["verdict"] for row in rows)))
    if times := [row["seconds"] for row in rows if row["seconds"]]:
        print(f"median {statistics.median(times):.1f} s, slowest {max(times):.1f} s")


if __name__ == "__main__":
    main()

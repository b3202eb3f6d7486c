"""Carry out one run of a scaling study, and return it as one row of the study's table.

`scaling_study.py` uploads this file to a cluster's workers, so it must import no other script.
"""

from __future__ import annotations

import resource
import sys
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

import torchinvset as tis
from torchinvset.cli.arguments import parse
from torchinvset.cli.loading import load_system
from torchinvset.neighbors import Neighbors

#: A row of the table, as text by column.
Row = dict[str, str]
#: The columns that define a run.
KEYS = [
    "system",
    "params",
    "method",
    "backend",
    "device",
    "dtype",
    "steps",
    "reference",
    "n",
    "seed",
]
#: The columns that are measured, and drawn against n.
MEASURES = ["seconds", "peak_mb", "energy", "spacing", "error", "off", "gap"]
COLUMNS = [*KEYS, "status", "points", *MEASURES, "message"]

#: A tiny run with these settings comes first, so that no compilation is timed.
WARM_UP = {"n": "20", "steps": "2"}
#: The seed of the reference sample. It is far from those of the runs, to be independent of them.
REFERENCE_SEED = 2**31


def run_one(run: Row) -> Row:
    """The run's row, with its measures filled in. An error gives a row with the status "failed"."""
    try:
        return run | {name: str(value) for name, value in _measure(run).items()}
    except Exception as error:
        return failed(run, error)


def failed(run: Row, error: BaseException) -> Row:
    """The row of a run that ended with this error."""
    return run | {
        "status": "failed",
        "message": " ".join(f"{type(error).__name__}: {error}".split()),
    }


def _measure(run: Row) -> dict[str, Any]:
    """Carry out the run, and return the columns that are not among its `KEYS`."""
    f, box = _system(run["system"], run["params"])
    _compute(f, box, run | WARM_UP)
    _reset_peak_memory(run["device"])
    result = _compute(f, box, run)
    row: dict[str, Any] = {
        "peak_mb": _peak_bytes(run["device"]) / 1e6,
        "status": result.status,
        "points": len(result.points),
        "message": result.message,
        "seconds": result.seconds,
        "energy": result.energy,
        "spacing": result.spacing,
    }
    if result.error is not None and len(result.points):
        row["error"] = float(result.error.max())
    if int(run["reference"]) and len(result.points):
        sample = _reference(run["system"], run["params"], int(run["reference"]))
        cloud = result.points.cpu()
        row["off"] = float(Neighbors().nearest(sample, cloud)[0].max())
        row["gap"] = float(Neighbors().nearest(cloud, sample)[0].max())
    return row


def _reset_peak_memory(device: str) -> None:
    """Forget the peak of earlier runs. For main memory, only Linux allows that."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)


def _peak_bytes(device: str) -> int:
    """The most memory that this process has held on the device."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated(device)
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _compute(f: Any, box: tis.Box, run: Row) -> tis.Result:
    """The result of the run's method. An interrupted run raises, so that it gets no row."""
    n = int(run["n"])
    shared: dict[str, Any] = {"backend": run["backend"], "progress": False}
    where: dict[str, Any] = {
        "seed": int(run["seed"]),
        "device": run["device"],
        "dtype": getattr(torch, run["dtype"]),
    }
    if run["method"] == "orbits":
        result = tis.invariant_set(f, box, n, **where, **shared)
    else:
        cloud = tis.PointCloud.sample(box, n, **where)
        multilevel = run["method"] == "multilevel"
        result = tis.minimize(f, cloud, steps=int(run["steps"]), multilevel=multilevel, **shared)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _system(name: str, params: str) -> tuple[Any, tis.Box]:
    """The map and the box, as the command line builds them from a name and `NAME=VALUE` words."""
    return load_system(parse(["run", *(f"--param={p}" for p in params.split()), "--", name]))


@lru_cache(maxsize=2)
def _reference(name: str, params: str, n: int) -> torch.Tensor:
    """A dense `(n, d)` sample of the set, against which "off" and "gap" are measured."""
    return tis.invariant_set(*_system(name, params), n, seed=REFERENCE_SEED, progress=False).points

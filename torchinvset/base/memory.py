"""How much memory a job may take, and the error that is raised when it runs out.

The limit can come from the machine, from a control group (cgroup) of a container or a batch job,
from `ulimit`, or from a GPU. An error names the limit, since the remedy depends on it.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import torch

_PROCESS = Path("/proc/self")
#: The file that holds a cgroup's limit, for the file systems of cgroups version 2 and version 1.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
#: How torch, C++ and Python's threads report that they got no memory.
_ALLOCATOR_WORDS = re.compile(
    "can't allocate memory|not enough memory|bad_alloc|out of memory|can't start new thread"
)


class OutOfMemory(MemoryError, torch.OutOfMemoryError):
    """The job ran out of memory. A handler for Python's error or for torch's catches this one."""


class Limit(NamedTuple):
    """A bound on this process's memory, and how much of it is taken. Both are in bytes."""

    size: float
    taken: float
    #: Where the limit comes from, in words that can follow "the limit of 2 GB".
    source: str

    @property
    def free(self) -> float:
        return self.size - self.taken

    def __str__(self) -> str:
        return f"the limit of {gigabytes(self.size)} {self.source}"


def tightest_limit(device: torch.device | None = None) -> Limit:
    """The limit that leaves the least room on the device, which is by default the CPU."""
    if device is not None and device.type == "cuda":
        return Limit(torch.cuda.get_device_properties(device).total_memory, 0, f"that {device} has")
    return min([resident_limit(), *_ulimits()], key=lambda limit: limit.free)


def resident_limit() -> Limit:
    """Return the memory of the machine, or of the cgroup if that is less.

    The operating system kills a process that needs more, so this limit must be watched.
    """
    taken, machine = resident_bytes(), math.inf
    if hasattr(os, "sysconf"):
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    group = min(_cgroup_limits(), default=math.inf)
    if group < machine:
        return Limit(group, taken, "that this container or batch job has (its cgroup)")
    return Limit(machine, taken, "that this machine has")


def resident_bytes() -> int:
    """Return the bytes in use, without pages that the system can reclaim, such as a library's."""
    return _status("RssAnon")


def out_of_memory(device: torch.device | None = None) -> OutOfMemory:
    """Return an error that names the limit on this device, and the remedies."""
    limit = "the memory of the GPU" if device and device.type == "cuda" else tightest_limit()
    return OutOfMemory(
        f"the job ran out of memory, at {limit}. Ask for fewer points, levels or starts, or for a "
        "shorter horizon, or give it more memory"
    )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error reports a failed allocation, by its type or by its message."""
    message_says_so = isinstance(error, RuntimeError) and _ALLOCATOR_WORDS.search(str(error))
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or bool(message_says_so)


@contextmanager
def explaining_memory_errors() -> Iterator[None]:
    """Replace an allocator's error by one that names the limit and the remedy."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, OutOfMemory) or not is_out_of_memory(error):
            raise
        raise out_of_memory(torch.device("cuda" if "CUDA" in str(error) else "cpu")) from None


def gigabytes(size: float) -> str:
    """Format a number of bytes for a message, with an exponent only if it is tiny or enormous."""
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e18 else f"{size / 1e9:.3g} GB"


def _ulimits() -> Iterator[Limit]:
    """Yield the limits that `ulimit` sets on the address space and on the data segment."""
    try:
        import resource
    except ImportError:  # on Windows
        return
    kinds = [(resource.RLIMIT_AS, "VmSize", "-v"), (resource.RLIMIT_DATA, "VmData", "-d")]
    for kind, usage, flag in kinds:
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield Limit(size, _status(usage), f"that `ulimit {flag}` sets")


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits, in bytes, of this process's cgroup and of the groups above it.

    The groups above matter because that is where Slurm sets the limit of a job.
    """
    groups = _own_cgroups()
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, file_system = line.partition(" - ")
        root, folder = mount.split()[3:5]
        kind = file_system.partition(" ")[0]
        if kind in groups:
            # A container mounts only its own part of the tree.
            own = groups[kind].relative_to(root if groups[kind].is_relative_to(root) else "/")
            for above in (own, *own.parents):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    yield int(Path(folder, above, _LIMIT_FILES[kind]).read_text())


def _own_cgroups() -> dict[str, PurePosixPath]:
    """Return the paths of the cgroups that govern this process's memory, by file system."""
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _status(field: str) -> int:
    """Return a size from Linux's `/proc/self/status` in bytes, or 0 on other systems."""
    for line in _lines(_PROCESS / "status"):
        if line.startswith(f"{field}:"):
            return 1024 * int(line.split()[1])
    return 0


def _lines(path: Path) -> list[str]:
    """Return the lines of a file, or none if it cannot be read."""
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []

"""The folder that KeOps compiles in, which is filled from our cache and copied back to it.

KeOps cannot be given a lasting folder. It takes no locks, trusts whatever file it finds, fails if
it cannot write, and files its modules by host name, so that a container never finds them again.
So each process gives it a temporary folder, and keeps what it builds with `kernels.cache`.
"""

from __future__ import annotations

import atexit
import io
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from ..kernels import cache

#: The free bytes that the folder needs, which is room for a few dozen compiled modules.
_ROOM = 20_000_000
#: The hexadecimal digits of a hash that name the cache's subfolder for one toolchain.
_NAME_DIGITS = 16


class BuildFolder:
    """A temporary folder for KeOps, which starts with the modules that earlier processes built.

    `toolchain` names the compiler and the GPUs, since KeOps builds those into its modules.
    """

    def __init__(self, toolchain: str) -> None:
        #: The value for KEOPS_CACHE_FOLDER.
        self.root = _temporary_folder()
        host = "_".join(platform.uname()[:3])
        self._folder = self.root / f"{host}_p{sys.version.split(' ')[0]}"  # as KeOps names it
        self._folder.mkdir()
        system = (platform.system(), platform.machine(), platform.libc_ver(), sys.version)
        recipe = repr((metadata.version("keopscore"), system, toolchain))
        self._subfolder = f"keops/{cache.digest(recipe)[:_NAME_DIGITS]}"
        self._owner = os.getpid()
        for entry in cache.read_all(self._subfolder):
            zipfile.ZipFile(io.BytesIO(entry)).extractall(self._folder)
        self._seen = set(os.listdir(self._folder))

    def keep_new_files(self) -> None:
        """Store the files built since the last call as one entry, since they belong together."""
        names = self.mark_new_files_seen()
        # A forked process shares the folder, and may see another's files half written.
        if names and os.getpid() == self._owner:
            with suppress(OSError):
                entry = io.BytesIO()
                with zipfile.ZipFile(entry, "w") as archive:
                    for name in names:
                        archive.writestr(name, (self._folder / name).read_bytes())
                cache.write(" ".join(names), entry.getvalue(), self._subfolder)

    def mark_new_files_seen(self) -> list[str]:
        """Return the names of the files that are new, and never count them as new again."""
        self._folder.mkdir(parents=True, exist_ok=True)  # old temporary files may get cleaned away
        names = sorted(set(os.listdir(self._folder)) - self._seen)
        self._seen.update(names)
        return [name for name in names if (self._folder / name).is_file()]


def compiler_name() -> str:
    """Return the command of the C++ compiler that KeOps will use."""
    return os.environ.get("CXX") or "g++"


def compiler_version() -> str:
    command = [compiler_name(), "--version"]
    return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout


def _temporary_folder() -> Path:
    """Make a folder in the first place that suits KeOps. It is removed when the process ends."""
    for place in (tempfile.gettempdir, cache.cache_folder, Path.cwd):
        with suppress(OSError, RuntimeError):
            parent = Path(place()).absolute()
            parent.mkdir(parents=True, exist_ok=True)
            if _suits_keops(parent):
                folder = Path(tempfile.mkdtemp(prefix=".torchinvset-keops-", dir=parent))
                atexit.register(shutil.rmtree, folder, ignore_errors=True)
                return folder
    raise RuntimeError(
        "KeOps has no folder to compile in. Set TMPDIR to one that is writable, has room, allows "
        "programs to run, and has no spaces in its path. Or use backend='kdtree'"
    )


def _suits_keops(folder: Path) -> bool:
    """Whether the folder has a plain path, allows programs to run, and has enough room."""
    plain = re.fullmatch(r"[\w@%+=:,./-]+", str(folder))  # KeOps hands paths to a shell unquoted
    runs_programs = not hasattr(os, "ST_NOEXEC") or not os.statvfs(folder).f_flag & os.ST_NOEXEC
    return bool(plain) and runs_programs and shutil.disk_usage(folder).free > _ROOM

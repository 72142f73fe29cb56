"""The folder in which compiled programs are kept between runs: where it is, and what it may hold.

It holds our own programs, and JAX's cache of whatever else is compiled. Nothing here imports JAX
until the cache is turned on.
"""

import contextlib
import os
import re
import shutil
import stat
import uuid
from pathlib import Path
from typing import NamedTuple

from elvjax.errors import InputError, warn

SUFFIX, _JAX_SUFFIX = ".program", "-cache"
_MEGABYTES = 1000
# The cache leaves this many bytes of its disk free for results.
_RESERVE = 200 * 10**6


class Cache(NamedTuple):
    """The cache in use. With no `folder`, programs last as long as the process."""

    folder: Path | None

    def read(self, name: str) -> bytes | None:
        """Return an entry's bytes, or None if it is absent or others could have written it."""
        if self.folder is None:
            return None
        with contextlib.suppress(OSError), open(self.folder / f"{name}{SUFFIX}", "rb") as file:
            if _is_private(os.fstat(file.fileno())):
                os.utime(file.name)  # the cache is trimmed from its oldest file
                return file.read()
        return None

    def write(self, name: str, contents: bytes) -> None:
        """Write an entry whole or not at all. A failure only costs time, and is no error."""
        if self.folder is None:
            return
        partial = self.folder / f"{uuid.uuid4().hex}{SUFFIX}"
        try:
            if shutil.disk_usage(self.folder).free > _RESERVE + len(contents):
                partial.touch(0o600)
                partial.write_bytes(contents)
                partial.replace(self.folder / f"{name}{SUFFIX}")
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()

    def mend(self, warning: str) -> bool:
        """Return whether a warning is of JAX's cache, and delete what it calls damaged."""
        damaged = re.search(r"reading persistent compilation cache entry for '(.*?)'", warning)
        if damaged and self.folder is not None:
            with contextlib.suppress(OSError):
                for file in self.folder.iterdir():
                    if file.name.startswith(f"{damaged[1]}-") and file.name.endswith(_JAX_SUFFIX):
                        file.unlink()
        return "persistent compilation cache" in warning


_in_use: Cache | None = None


def cache_in_use() -> Cache | None:
    """Return the cache that `enable_cache` turned on, or None if it has not been called."""
    return _in_use


def enable_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled programs on disk from now on, as the commands do, and return the folder.

    By default that is `ELVJAX_CACHE_DIR`, or else `JAX_COMPILATION_CACHE_DIR`, or else the user's
    cache folder. The result is None if that is empty or cannot be written, or, with a warning, if
    other users can write there. JAX's own cache, for your own `jit`, goes in the same folder.
    """
    import jax

    global _in_use
    jaxs = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    is_remote = "://" in (jaxs or "")
    chosen = os.environ.get("ELVJAX_CACHE_DIR") if folder is None else folder
    # A folder that the user keeps for all of JAX also holds programs that are not ours to delete.
    is_shared = chosen is None and jaxs is not None and not is_remote
    path = _usable(jaxs if is_shared else chosen)
    has_room = path is not None and _trim(path, is_shared)
    if not is_remote:
        jax.config.update("jax_compilation_cache_dir", str(path) if has_room else None)
        # A run also compiles dozens of small programs, which together take seconds.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _in_use = Cache(path)
    return path


def _usable(chosen: str | os.PathLike | None) -> Path | None:
    """Return the chosen folder or the usual one, made if need be, or None if it will not do."""
    import platformdirs

    if chosen == "":
        return None
    try:
        usual = platformdirs.user_cache_dir("elvjax", appauthor=False, opinion=False)
        folder = Path(chosen or usual).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        is_private = _is_private(folder.stat())
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return None
    if not is_private:
        warn(
            f"The cache in {folder} is not used, because another user could put code there. Make "
            "it yours alone with chmod 700, or name another folder in ELVJAX_CACHE_DIR."
        )
    return folder if is_private and os.access(folder, os.W_OK) else None


def _is_private(status: os.stat_result) -> bool:
    """Whether this user alone can write to a file. Windows has no such bits to tell by."""
    if os.name != "posix":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path, is_shared: bool) -> bool:
    """Delete the programs that were used longest ago, and return whether more may be added.

    The rest fit the bound, and leave the disk its reserve. JAX reads its entries unchecked, so
    those that others can write to go too.
    """
    given = os.environ.get("ELVJAX_CACHE_MEGABYTES") or str(_MEGABYTES)
    if not given.strip().isdecimal():
        raise InputError(f"ELVJAX_CACHE_MEGABYTES is {given!r}. Give a whole number, or unset it.")
    try:
        files = {entry.path: entry.stat() for entry in os.scandir(folder)}
        is_open = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
        unsafe = [f for f in files if f.endswith(_JAX_SUFFIX) and not _is_private(files[f])]
        ours = [f for f in files if f.endswith(SUFFIX if is_shared else (SUFFIX, _JAX_SUFFIX))]
        spare = shutil.disk_usage(folder).free - _RESERVE
        room = min(int(given) * 10**6, spare + sum(files[file].st_size for file in ours))
        stale = set(unsafe if is_open else ())
        for file in sorted(ours, key=lambda f: -max(files[f].st_atime, files[f].st_mtime)):
            if (room := room - files[file].st_size) < 0:
                stale.add(file)
        for file in stale:
            Path(file).unlink(missing_ok=True)
    except OSError:  # another run may be trimming too
        return False
    return spare > 0

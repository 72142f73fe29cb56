"""Setting JAX up for a command: float64, and compiled programs kept between runs."""

import os
import sys
import tempfile
from pathlib import Path


def start_jax() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    if folder := cache_folder():
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # A run also compiles dozens of small programs, which together take seconds.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def cache_folder() -> Path | None:
    """The folder for compiled programs, or None if it is turned off or cannot be written."""
    chosen = os.environ.get("ELVJAX_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    try:
        folder = Path(chosen).expanduser() if chosen else _user_caches() / "elvjax"
        # Whoever can write compiled programs there can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return None
    return folder


def _user_caches() -> Path:
    if named := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")

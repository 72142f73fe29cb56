"""Compiled programs as entries of the cache, found without tracing anything.

JAX's own cache finds a program by its text, so it must trace and lower a function before it can
look it up. For a command that is most of a second run. Here a program is found by its function's
name, by the structure and shapes of its arguments, and by the code and the processor that it needs.
"""

import functools
import hashlib
import inspect
import io
import logging
import os
import pickle
import platform
import sys
import time
import uuid
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable

from elvjax.programs.cache import Cache, cache_in_use
from elvjax.programs.progress import announce

# The packages that programs are made of. Code from any other could change under the same name.
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_KNOWN_CODE = {*_LIBRARIES, "elvjax", "builtins", "copyreg", "datetime"}
_SETTINGS = ("jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable")

_log = logging.getLogger(__name__)
# At each level of optimisation: the lines of lowered programs, and the seconds that they took.
_paces = {0: np.array([1000, 0.3]), 1: np.array([1000, 0.8])}


def compiled(
    name: str,
    key: Any,
    function: Callable[[Any], Any],
    arguments: Any,
    is_light: Callable[[Any], bool] | None,
) -> Any:
    """Return `function` compiled for these `arguments`, from the cache if it has the `key`.

    `name` is what the user is told is compiling. A key that holds the user's own code is not kept.
    """
    cache, entry = cache_in_use() or Cache(None), _entry_name(key)
    if entry and (stored := cache.read(entry)) is not None:
        try:
            return _loaded(stored)
        except Exception:
            _log.info("The program of %s did not load, and is compiled again.", name, exc_info=True)
    level = 0 if is_light and is_light(arguments) else 1
    if entry is None:
        return _compile(name, jax.jit(function).lower(arguments), level)[0]

    def renamed(arguments: Any) -> Any:
        return function(arguments)

    # A program out of JAX's own cache loses its machine code when it is written again. So this one
    # takes a name that is not in that cache, and is kept out of it.
    renamed.__name__ = f"{name.replace(' ', '_')}_{uuid.uuid4().hex}"
    with persistent_cache_min_compile_time_secs(np.inf):
        program, uses_lapack = _compile(name, jax.jit(renamed).lower(arguments), level)
    try:
        _Pickler(stream := io.BytesIO()).dump(
            (uses_lapack, serialize_executable.serialize(program))
        )
        cache.write(entry, hashlib.sha256(stream.getvalue()).digest() + stream.getvalue())
    except Exception:
        _log.info("The program of %s could not be stored.", name, exc_info=True)
    return program


def _compile(
    name: str, lowered: jax.stages.Lowered, level: int
) -> tuple[jax.stages.Compiled, bool]:
    """Return the compiled program, and whether it calls LAPACK. A long wait is announced."""
    text, start = lowered.as_text(), time.perf_counter()
    lines, pace = text.count("\n"), _paces[level]
    if (seconds := lines * pace[1] / pace[0]) > 0.5:
        announce(f"Compiling {name}, about {max(seconds, 1):.0f} s")
    program = lowered.compile(compiler_options(level))
    pace += lines, time.perf_counter() - start
    return program, "lapack_" in text


def compiler_options(level: int) -> dict[str, Any]:
    """Options that shorten XLA's compile time on a CPU, unless the user has set flags.

    Level 1 spares a third of it, and most programs run as fast. Level 0 spares three quarters, and
    they run about three times as long.
    """
    if os.environ.get("XLA_FLAGS") or jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
    }
    if jax.__version_info__ < (0, 11):  # later versions lack the older emitters
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _loaded(stored: bytes) -> Callable[..., Any]:
    digest, data = stored[:32], stored[32:]
    if hashlib.sha256(data).digest() != digest:
        raise ValueError("the entry is damaged")
    uses_lapack, parts = _Unpickler(io.BytesIO(data)).load()
    if uses_lapack:
        _link_lapack()
    return serialize_executable.deserialize_and_load(*parts)


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a stored program never does."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


class _Pickler(pickle.Pickler):
    """Keeps the identity of the marker in an Equinox module's tree, which a copy would lose."""

    def persistent_id(self, obj: Any) -> str | None:
        return "marker" if obj is _marker() else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return _marker()


@functools.cache
def _marker() -> Any:
    node: Any = jax.tree.structure(eqx.Module()).node_data()
    return node[1][0]


class _KeyPickler(pickle.Pickler):
    """Writes a function or a class as its name, and refuses one whose code is not known."""

    def persistent_id(self, obj: Any) -> str | None:
        if not (inspect.isclass(obj) or inspect.isfunction(obj)):
            return None
        if obj.__module__.partition(".")[0] not in _KNOWN_CODE or "<" in obj.__qualname__:
            raise pickle.PicklingError(obj)
        return f"{obj.__module__}.{obj.__qualname__}"


def _entry_name(key: Any) -> str | None:
    """Return a digest of the key and of all else that a program depends on, or None if none can."""
    pickler = _KeyPickler(stream := io.BytesIO())
    pickler.fast = True  # equal values give equal bytes, whichever objects they share
    try:
        pickler.dump((_environment(), [getattr(jax.config, name) for name in _SETTINGS], key))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


@functools.cache
def _environment() -> str:
    """Return a digest of our source, the libraries' versions, XLA's flags and the processor."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = sys.version_info[:2], [metadata.version(name) for name in _LIBRARIES]
    device = jax.devices()[0].device_kind, platform.machine(), sys.platform, _processor_features()
    digest.update(repr((versions, os.environ.get("XLA_FLAGS"), device)).encode())
    return digest.hexdigest()


def _processor_features() -> Any:
    """Return the instructions that XLA may use here: Linux's whole list, or else NumPy's."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return np.show_config("dicts").get("SIMD Extensions")

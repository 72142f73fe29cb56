"""Running compiled programs side by side."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from elvjax.programs.tracing import is_eager

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8


@contextlib.contextmanager
def thread_pool(most: int = _MOST_THREADS) -> Iterator[Callable[..., Future]]:
    """A function that starts `function(*args)` in a thread, with the caller's JAX settings."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, most))
    try:
        yield lambda function, *args: pool.submit(_with_settings(function), *args)
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start `work` in a thread of its own, and return the function that waits for its result."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_with_settings(work))
    pool.shutdown(wait=False)
    return future.result


class Once:
    """Work that the first thread to ask for it does, while the others wait for the same result.

    The work is then dropped, with all that it holds. If it fails, the next to ask tries again.
    """

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work, self._result, self._lock = work, None, threading.Lock()

    @property
    def has_begun(self) -> bool:
        return self._work is None or self._lock.locked()

    def __call__(self) -> Any:
        with self._lock:
            if self._work is not None:
                self._result, self._work = self._work(), None
        return self._result


def _with_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """A context such as `jax.enable_x64` holds only in the thread that entered it."""
    variables = contextvars.copy_context()
    float64, device = jax.config.read("jax_enable_x64"), jax.default_device.value

    def run(*args: Any) -> Result:
        with jax.enable_x64(float64), jax.default_device(device):
            return variables.run(function, *args)

    return run


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], most: int = _MOST_THREADS
) -> Iterator[Result]:
    """`map` on a pool of threads, for compiled programs that cannot fill two cores alone."""
    with thread_pool(most) as start:
        for future in [start(function, item) for item in items]:
            yield future.result()


def side_by_side(works: Sequence[Callable[[], Result]], inputs: Any) -> list[Result]:
    """Return what each work gives. They run in threads, where they also compile side by side.

    They take turns if their `inputs` are traced, or if several devices must keep in step.
    """
    if len(works) < 2 or not can_thread(inputs):
        return [work() for work in works]
    return list(in_threads(lambda work: work(), works))


def for_each(function: Callable[[Any], Any], items: Any, inputs: Any) -> Any:
    """`jax.lax.map`, but by `side_by_side` if the `inputs` that `function` reads are concrete.

    It then runs programs that are compiled already, and its results are in NumPy.
    """
    if not is_eager(inputs):
        return jax.lax.map(function, items)

    def at(row: int) -> Any:
        return jax.device_get(function(jax.tree.map(lambda leaf: leaf[row], items)))

    rows = range(len(jax.tree.leaves(items)[0]))
    results = side_by_side([functools.partial(at, row) for row in rows], ())
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def can_thread(inputs: Any) -> bool:
    """Whether programs may run on these inputs from several threads at once."""
    return jax.device_count() == 1 and is_eager(inputs)

"""Timing a piece of work, and the rows of the table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_SECONDS_OF_REPEATS = 1.5


class Timing(NamedTuple):
    """The quickest run, the first one (which compiles), and processor time over wall time."""

    seconds: float
    first: float | None = None
    cores: float | None = None
    result: Any = None


class Row(NamedTuple):
    """`measured` is the figure that `target` speaks of, and `met` is None without a target."""

    work: str
    timing: Timing
    error: str = ""
    measured: str = ""
    target: str = ""
    met: bool | None = None


def timed(work: Callable[[], Any]) -> Timing:
    def run() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        return time.perf_counter() - start, result

    first, result = run()
    times, start = [], time.process_time()
    while sum(times) < _SECONDS_OF_REPEATS:
        times.append(run()[0])
    return Timing(min(times), first, (time.process_time() - start) / sum(times), result)


def in_units(work: str, timing: Timing, unit: float, most: float, error: str = "") -> Row:
    """A row whose target is `most` times the unit Q."""

    def written(share: float) -> str:
        return f"{share:.3g} Q" if share > 0.5 else f"Q/{1 / share:.0f}"

    share = timing.seconds / unit
    return Row(work, timing, error, written(share), f"≤ {written(most)}", share <= most)


def in_times(work: str, timing: Timing, base: Timing, most: float, of: str) -> Row:
    """A row whose target is `most` times some other work of ours."""
    ratio = timing.seconds / base.seconds
    return Row(work, timing, "", f"{ratio:.2g} × {of}", f"≤ {most:g}", ratio <= most)


def faster(work: str, timing: Timing, peer: Timing, least: float | None, error: str = "") -> Row:
    """A row that is set against a peer, and should be `least` times as fast."""
    ratio = peer.seconds / timing.seconds
    measured = f"{ratio:,.0f} × faster" if ratio >= 10 else f"{ratio:.2g} × as fast"
    if least is None:
        return Row(work, timing, error, measured)
    return Row(work, timing, error, measured, f"≥ {least:g}", ratio >= least)

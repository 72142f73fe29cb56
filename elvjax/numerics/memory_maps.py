"""Keeping a process that compiles hundreds of programs within Linux's limit on memory maps."""

import math
import time
from pathlib import Path

from elvjax.numerics.programs import forget_programs

# The share of a process's memory maps at which its programs are released.
_CROWDED = 0.7
_SECONDS_BETWEEN_COUNTS, _last_counted = 2.0, -math.inf


def release_if_crowded() -> None:
    """Drop all compiled programs from memory, if they are near to using up the process's maps.

    Each kernel of a program takes memory maps of its own. Linux allows a process 65,530 by
    default, and XLA crashes when it cannot get another.
    """
    global _last_counted
    if time.monotonic() < _last_counted + _SECONDS_BETWEEN_COUNTS:
        return
    _last_counted = time.monotonic()
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return
    if used > _CROWDED * limit:
        forget_programs()

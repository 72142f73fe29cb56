"""Linux's limit on a process's memory maps, which hundreds of compiled programs can reach."""

import math
import time
from pathlib import Path

# The share of a process's memory maps at which its programs are released.
_CROWDED = 0.7
_SECONDS_BETWEEN_COUNTS, _last_counted = 2.0, -math.inf


def is_crowded() -> bool:
    """Whether the process is near to using up its maps. They are counted every few seconds.

    Each kernel of a program takes memory maps of its own. Linux allows a process 65,530 by
    default, and XLA crashes when it cannot get another.
    """
    global _last_counted
    if time.monotonic() < _last_counted + _SECONDS_BETWEEN_COUNTS:
        return False
    _last_counted = time.monotonic()
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # not Linux
        return False
    return used > _CROWDED * limit

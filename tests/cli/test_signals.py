"""Ctrl-C and SIGTERM stop a command within two seconds, and leave its files whole."""

import os
import signal
import sys
import time

import pytest

from tests.cli.conftest import ended, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

SCENARIOS = "scenarios model.json trades.csv shocks.csv --out pnl.csv"
# Like a long Monte Carlo run, this is one call of XLA. It is made for the second trade.
ENDLESS = """
import jax
from elvjax.programs.threads import in_threads
from elvjax.risk import scenario_batches

def endless(_):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
    program = loop.lower(0.0).compile()
    print("Endless", file=sys.stderr)
    return float(program(0.0))

def values(*arguments, first=[scenario_batches.values]):
    return first.pop()(*arguments) if first else list({}(endless, [0]))

scenario_batches.values = values
"""
SLOW_DISK = "os.fsync = lambda _: (print('Writing', file=sys.stderr), time.sleep(0.5))"


@pytest.mark.parametrize(
    ("number", "mapper"), [(signal.SIGINT, "map"), (signal.SIGTERM, "in_threads")]
)
def test_a_run_inside_xla_stops_and_resumes(elvjax, start, number, mapper):
    inputs = set(os.listdir())
    process = start(f"{SCENARIOS} --json", ENDLESS.format(mapper))
    wait_for(process, "Endless")
    time.sleep(0.2)
    process.send_signal(number)
    assert ended(process, seconds=2) == (128 + number, "", "")
    assert set(os.listdir()) - inputs == {"pnl.csv.checkpoint"}
    resumed = elvjax(f"{SCENARIOS} --json")
    assert "Resuming" in resumed.err
    assert resumed.json["total"] == pytest.approx(elvjax(f"{SCENARIOS} --json").json["total"])


def test_a_file_that_is_being_written_is_finished_and_the_cursor_comes_back(start, folder):
    inputs, (screen, terminal) = set(os.listdir()), os.openpty()
    process = start(SCENARIOS, SLOW_DISK, stderr=terminal)
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        assert any(b"Writing" in line for line in shown)
        process.send_signal(signal.SIGINT)
        assert any(b"\x1b[?25h" in text for text in iter(lambda: shown.read(999), b""))
        assert ended(process, seconds=2)[0] == 130
    assert set(os.listdir()) - inputs == {"pnl.csv.checkpoint"}
    assert (folder / "pnl.csv.checkpoint").read_text().startswith('{"format"')

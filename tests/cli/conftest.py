import json
import subprocess
import sys
from typing import NamedTuple

import pytest

import elvjax as elv
from elvjax.cli.main import run
from tests.risk.cases import two_stocks

TRADES = """id,product,basket,type,strike,expiry
a,european,A,call,100%,1y
b,european,B=2,put,170,6m
"""
# Tests that run as a shell's background job would pass on their deafness to Ctrl-C.
_MAIN = """
import os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
{}
from elvjax.cli.main import main
sys.exit(main())
"""


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        result = json.loads(self.out)
        assert isinstance(result["warnings"], list)
        return result


@pytest.fixture
def elvjax(capsys):
    """Run a command line in this process."""
    return lambda line: Ran(run(line.split()), *capsys.readouterr())


@pytest.fixture
def start():
    """Start a command line in a process of its own, which first runs the Python in `before`."""
    started = []

    def start(line, before="", stderr=subprocess.PIPE):
        command = [sys.executable, "-c", _MAIN.format(before), *line.split()]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def wait_for(process, words):
    assert any(line.startswith(words) for line in process.stderr)


def ended(process, seconds=240):
    out, err = process.communicate(timeout=seconds)
    return process.returncode, out, err


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with a model of two stocks, trades on them, and shocks."""
    monkeypatch.chdir(tmp_path)
    elv.save(two_stocks(), "model.json")
    (tmp_path / "trades.csv").write_text(TRADES)
    (tmp_path / "shocks.csv").write_text("scenario,spot,rate\nflat,0,0\ndown,-10%,0\nup,5%,1%\n")
    return tmp_path

"""Several devices and several processes, all on this machine's loopback address."""

import json
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

SAMPLED = "--method mc --paths 2000 --json"
PRICE = f"price model.json one.csv {SAMPLED}"
SCENARIOS = f"scenarios model.json one.csv shocks.csv {SAMPLED}"


@pytest.fixture(autouse=True)
def one_trade(folder):
    (folder / "one.csv").write_text("product,basket,type,strike,expiry\neuropean,A,call,100%,1y")


@pytest.fixture
def start():
    started = []

    def start(line):
        command = [sys.executable, "-m", "elvjax", *line.split()]
        pipe = subprocess.PIPE
        started.append(subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def pair(start, first, second=None):
    flags = f"--coordinator {free_address()} --processes 2 --process"
    return start(f"{first} {flags} 0"), start(f"{second or first} {flags} 1")


def numbers(result):
    (trade,) = result["trades"]
    return [trade["price"], trade["std_error"], *trade.get("pnl", ())]


def ended(process):
    out, err = process.communicate(timeout=240)
    return process.returncode, out, err


def test_two_devices_give_the_price_of_one(elvjax, start):
    status, out, err = ended(start(f"{PRICE} --devices 2"))
    assert status == 0, err
    np.testing.assert_allclose(numbers(json.loads(out)), numbers(elvjax(PRICE).json), rtol=1e-10)


def test_two_processes_give_the_scenarios_of_one(elvjax, start):
    (status, out, err), other = map(ended, pair(start, f"{SCENARIOS} --devices 2"))
    assert status == 0, err
    assert other[:2] == (0, "")
    alone = numbers(elvjax(SCENARIOS).json)
    np.testing.assert_allclose(numbers(json.loads(out)), alone, rtol=1e-10)


def test_processes_with_different_inputs_stop(start):
    for status, _, err in map(ended, pair(start, PRICE, f"{PRICE} --seed 1")):
        assert status == 2
        assert "Process 1 does not have the inputs of process 0" in err


def test_a_lost_process_ends_the_run(folder, start):
    (folder / "shocks.csv").write_text("spot\n" + "\n".join(f"{n}e-6" for n in range(50_000)))
    # With two devices to a process, JAX at times aborts it before the error reaches Python.
    first, second = pair(start, SCENARIOS)
    assert any(line.startswith("Revaluing") for line in first.stderr)
    second.send_signal(signal.SIGKILL)
    status, out, _ = ended(first)
    assert status == 1
    assert "Another process of this run was lost" in json.loads(out)["error"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "together"),
        ("--coordinator 127.0.0.1 --processes 2 --process 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process 2", "from 0"),
        ("--devices 0", "--devices is 0"),
    ],
)
def test_bad_flags_are_refused(elvjax, flags, message):
    ran = elvjax(f"{PRICE} {flags}")
    assert ran.status == 2
    assert message in ran.err


def test_a_port_in_use_is_refused(elvjax):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        ran = elvjax(f"{PRICE} --coordinator 127.0.0.1:{port} --processes 2 --process 0")
    assert ran.status == 2
    assert "cannot listen" in ran.err

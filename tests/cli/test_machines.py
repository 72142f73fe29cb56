"""Several devices and several processes, all on this machine's loopback address."""

import json
import os
import signal
import socket
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import ended, wait_for

SAMPLED = "--method mc --paths 2000 --json"
PRICE = f"price model.json one.csv {SAMPLED}"
SCENARIOS = f"scenarios model.json one.csv shocks.csv {SAMPLED}"
# 127.0.0.1 as /proc writes it, for an IPv4 socket and for an IPv6 one.
LOOPBACK, MAPPED = "0100007F", "0000000000000000FFFF00000100007F"
# Where the host's own name is 127.0.0.1 too, the sockets cannot show that Gloo was told.
SAY_GLOOS_ADDRESS = """
from jaxlib import _jax
def make(distributed_client, hostname=None, make=_jax.make_gloo_tcp_collectives):
    print("Gloo at", hostname, file=sys.stderr)
    return make(distributed_client, hostname)
_jax.make_gloo_tcp_collectives = make
"""


@pytest.fixture(autouse=True)
def one_trade(folder):
    (folder / "one.csv").write_text("product,basket,type,strike,expiry\neuropean,A,call,100%,1y")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def pair(start, first, second=None, before=""):
    flags = f"--coordinator {free_address()} --processes 2 --process"
    return start(f"{first} {flags} 0", before), start(f"{second or first} {flags} 1", before)


def numbers(result):
    (trade,) = result["trades"]
    return [trade["price"], trade["std_error"], *trade.get("pnl", ())]


def listening(process):
    """The addresses of a process's listening sockets."""
    folder = Path(f"/proc/{process.pid}")
    own = {os.path.realpath(link).rpartition("/")[2] for link in (folder / "fd").iterdir()}
    rows = [
        row.split() for file in folder.glob("net/tcp*") for row in file.read_text().splitlines()
    ]
    return [row[1].split(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]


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


@pytest.mark.skipif(not Path("/proc/self/net/tcp").exists(), reason="it reads Linux's /proc")
def test_processes_listen_on_the_coordinators_interface_alone_and_obey_sigterm(folder, start):
    (folder / "shocks.csv").write_text("spot\n" + "\n".join(f"{n}e-6" for n in range(50_000)))
    first, second = pair(start, SCENARIOS, before=SAY_GLOOS_ADDRESS)
    wait_for(first, "Revaluing")
    wait_for(second, "Gloo at 127.0.0.1")
    for process in (first, second):
        assert set(listening(process)) in ({LOOPBACK}, {MAPPED}, {LOOPBACK, MAPPED})
    second.terminate()
    assert ended(second, seconds=2) == (143, "", "")


def test_a_jax_that_cannot_choose_its_interface_is_refused(start):
    line = f"{PRICE} --coordinator {free_address()} --processes 1 --process 0"
    older = "from jaxlib import _jax; _jax.make_gloo_tcp_collectives = lambda client: None"
    status, out, _ = ended(start(line, older))
    assert status == 2
    assert "cannot be made to listen at 127.0.0.1 alone" in json.loads(out)["error"]


def test_a_lost_process_ends_the_run(folder, start):
    (folder / "shocks.csv").write_text("spot\n" + "\n".join(f"{n}e-6" for n in range(50_000)))
    # With two devices to a process, JAX at times aborts it before the error reaches Python.
    first, second = pair(start, SCENARIOS)
    wait_for(first, "Revaluing")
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

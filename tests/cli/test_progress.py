"""A run says what it is doing."""

import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from elvjax.cli.console import command
from elvjax.programs.progress import announce
from tests.cli.conftest import ended

COMPILING = "Compiling the local vol, backward, about 3 s"
# The command ends at the moment that it would import JAX.
UNTIL_JAX = """
sys.addaudithook(lambda event, names: event == "import" and names[0] == "jax" and os._exit(7))
"""


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("demo", True),
        ("calibrate trades.csv --out new.json", True),
        ("smile model.json --basket A --expiry 1", True),
        ("paths model.json --basket A --expiry 1", True),
        ("price model.json trades.csv", True),
        ("note model.json trades.csv", True),
        ("scenarios model.json trades.csv shocks.csv", True),
        ("inspect trades.csv", True),
        ("price model.json trades.csv --coordinator 127.0.0.1:1 --processes 2 --process 1", False),
    ],
)
def test_the_leading_process_speaks_before_it_imports_jax(start, line, said):
    assert ended(start(line, UNTIL_JAX)) == (7, "", "Loading JAX...\n" * said)


def test_a_log_gets_every_compilation_and_a_trade_every_few_seconds(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr("elvjax.cli.console.time", clock)
    second = 0
    with command(as_json=True) as console:
        console.progress("Pricing")
        for trade in range(6):
            announce(f"Pricing t\x1b\n{trade}")
            if trade < 2:
                announce(COMPILING)
            second += 1
            console.progress("Pricing", trade + 1, 6)
    announce(COMPILING)
    out, err = capsys.readouterr()
    assert out == '{"warnings": []}\n'
    assert err.splitlines()[1:] == [
        "Pricing...",
        "Pricing t  0...",
        COMPILING,
        COMPILING,
        "Pricing t  4: 4 of 6 done, about 2 s left",
    ]


@pytest.mark.parametrize("leads", [True, False])
def test_threads_lines_are_whole_and_come_from_the_leader_alone(capsys, leads):
    works = [f"Compiling {number}" for number in range(200)]
    with command(as_json=False, leads=leads), ThreadPoolExecutor(4) as pool:
        list(pool.map(announce, works))
    assert sorted(capsys.readouterr().err.splitlines()) == sorted(
        [*works, "Loading JAX..."] * leads
    )


def test_a_terminals_bar_names_the_latest_work(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with command(as_json=False) as console:
        console.progress("Pricing", 1, 4)
        announce(COMPILING)
        announce("Pricing [b]\x07")
    out, err = capsys.readouterr()
    last = err[err.rindex("Pricing") :]
    assert out == "" and last.startswith("Pricing [b] ") and "25%" in last and "\x07" not in err

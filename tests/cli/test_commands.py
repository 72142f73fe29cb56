import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import elvjax as elv
from elvjax.risk import scenario_batches
from tests.risk.cases import RATE, black_scholes

CALL = black_scholes(100, 100, 0.2, RATE)
SCENARIOS = "scenarios model.json trades.csv shocks.csv"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_help_does_not_import_jax():
    script = (
        "import sys; from elvjax.cli.main import run\n"
        "for name in ('', 'demo', 'calibrate', 'smile', 'price', 'scenarios', 'inspect'):\n"
        "    assert run([*name.split(), '--help']) == 0\n"
        "assert not {'jax', 'numpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_smile(elvjax):
    line = "smile model.json --basket a --expiry 3m"
    result = elvjax(f"{line} --moneyness 0.9,1,1.1 --plot smile.png --json").json
    assert (result["years"], result["spot"]) == (0.25, 100)
    assert result["forward"] == pytest.approx(100 * np.exp(RATE / 4))
    assert result["strikes"] == pytest.approx([90, 100, 110])
    assert result["vols"] == pytest.approx([0.2] * 3)
    assert Path("smile.png").read_bytes().startswith(b"\x89PNG")
    assert elvjax(f"{line} --strikes 95").out.split()[-3:] == ["95.0%", "95", "20.00%"]


def test_price_with_greeks(elvjax):
    ran = elvjax("price model.json trades.csv --greeks --out prices.csv --json")
    first = ran.json["trades"][0]
    greeks = first.pop("greeks")
    assert ran.status == 0
    assert first == {
        "id": "a",
        "price": pytest.approx(CALL),
        "std_error": None,
        "method": "quadrature",
    }
    assert set(greeks) == {"delta", "gamma", "vega", "theta", "rho"}
    slope = (black_scholes(100.01, 100, 0.2, RATE) - black_scholes(99.99, 100, 0.2, RATE)) / 0.02
    assert greeks["delta"] == {"A": pytest.approx(slope)}
    assert float(rows("prices.csv")[0]["delta_A"]) == greeks["delta"]["A"]
    assert "Greeks of b" in elvjax("price model.json trades.csv --greeks").out


@pytest.mark.parametrize("line", ["price model.json trades.csv", SCENARIOS])
def test_a_bad_trade_stops_no_other_and_the_status_is_2(elvjax, folder, line):
    trades = folder / "trades.csv"
    trades.write_text(trades.read_text().replace("B=2", "Z=2"))
    ran = elvjax(f"{line} --json")
    good, bad = ran.json["trades"]
    assert (ran.status, set(bad)) == (2, {"id", "error"})
    assert good["price"] == pytest.approx(CALL)
    assert "trades.csv, row 3 (b): Unknown ticker 'Z'" in bad["error"]
    assert bad["error"] in ran.err


def test_scenarios(elvjax):
    result = elvjax(f"{SCENARIOS} --out pnl.csv --json").json
    first, second = result["trades"]
    assert result["scenarios"] == ["flat", "down", "up"]
    moved = black_scholes(np.array([100, 90, 105]), 100, 0.2, RATE + np.array([0, 0, 0.01]))
    assert first["pnl"] == pytest.approx(moved - CALL)
    assert result["total"] == pytest.approx(np.add(first["pnl"], second["pnl"]))
    assert [float(row["pnl"]) for row in rows("pnl.csv") if row["id"] == "b"] == second["pnl"]


def test_the_same_command_resumes_and_then_tidies_up(elvjax, monkeypatch):
    calls, values = [], scenario_batches.values

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return values(*arguments)

    monkeypatch.setattr(scenario_batches, "values", interrupted_once)
    assert elvjax(f"{SCENARIOS} --out pnl.csv").status == 130
    assert not Path("pnl.csv").exists()
    ran = elvjax(f"{SCENARIOS} --out pnl.csv")
    assert (ran.status, len(calls), len(rows("pnl.csv"))) == (0, 3, 6)
    assert "Resuming" in ran.err
    assert not Path("pnl.csv.checkpoint").exists()


def test_inspect(elvjax, folder):
    (folder / "q").write_text("ticker,expiry,moneyness,vol\nA,1y,0.9,25\nA,1y,1,20\n")
    (found,) = elvjax("inspect q --json").json["files"]
    keys = [found[key] for key in ("kind", "tickers", "expiries", "rows")]
    assert keys == ["quotes", ["A"], ["1y"], 2]
    (found,) = elvjax("inspect trades.csv --json").json["files"]
    assert (found["kind"], found["tickers"], found["rows"]) == ("trades", ["A", "B"], 2)
    (folder / "w").write_text("ticker,shares,spot\nA,1,50\n")
    assert "no spot" in elvjax("inspect q").out and "no spot" not in elvjax("inspect q w").out
    ran = elvjax("inspect q absent")
    assert ran.status == 2
    assert ran.out.startswith("q: quotes, 2 rows")
    assert "absent does not exist" in ran.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prise", "No such command"),
        ("price model.json", "TRADES"),
        ("price model.json trades.csv --paths many", "--paths"),
        ("price model.json trades.csv --method fast", "Unknown method 'fast'"),
        ("price model.json trades.csv --paths 100 --seed -1", "seed"),
        ("price model.json trades.csv --which-greeks charm", "charm"),
        ("price trades.csv model.json", "trades.csv is not an elvjax model"),
        ("price absent.json trades.csv", "absent.json does not exist"),
        ("price model.json trades.csv --out nowhere/out.csv", "folder does not exist"),
        ("price model.json trades.csv --out out.xlsx", "would hold text"),
        ("smile model.json --basket Z --expiry 1y", "Unknown ticker 'Z'"),
        ("smile model.json --basket A --expiry soon", "soon"),
        ("smile model.json --basket A --expiry 1y --moneyness 1 --strikes 1", "one of them"),
        ("smile model.json --basket A --expiry 1y --plot smile.doc", "picture format"),
        ("scenarios model.json trades.csv trades.csv", "trades.csv"),
        ("calibrate trades.csv --out new.json --kernel meton", "Did you mean 'merton'"),
        ("calibrate shocks.csv --out new.json", "shocks.csv"),
        ("calibrate shocks.csv", "--out"),
    ],
)
def test_bad_input_is_status_2_with_one_json_object(elvjax, line, message):
    ran = elvjax(f"{line} --json")
    assert ran.status == 2
    assert message in ran.json["error"]
    assert ran.json["error"] in ran.err


@pytest.mark.parametrize(
    "line",
    [
        "price model.json trades.csv --out ./trades.csv",
        "price model.json trades.csv --quote-risk model.json",
        "smile model.json --basket A --expiry 1y --plot model.json",
        f"{SCENARIOS} --out shocks.csv",
        f"{SCENARIOS} --checkpoint trades.csv",
        "calibrate trades.csv --out trades.csv",
        "calibrate trades.csv --weights X=shocks.csv --out new.json --report shocks.csv",
        "calibrate trades.csv --rate shocks.csv --out new.json --dropped shocks.csv",
        "calibrate trades.csv --start model.json --out model.json",
        "demo --folder .",
    ],
)
def test_no_command_replaces_an_input(elvjax, folder, line):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    ran = elvjax(line)
    assert ran.status == 2
    assert "would be lost" in ran.err or "would replace" in ran.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_command_runs_where_the_cache_folder_cannot_be_made(folder):
    blocked = {"HOME": "model.json", "XDG_CACHE_HOME": "model.json/cache"}
    plain = {key: value for key, value in os.environ.items() if not key.endswith("CACHE_DIR")}
    command = [sys.executable, "-m", "elvjax", *SCENARIOS.split()]
    ran = subprocess.run(command, env=plain | blocked, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert "2 of 2 trades priced" in ran.stdout
    assert "Warning" not in ran.stderr


def test_files_are_written_though_nobody_reads_the_output():
    reading, writing = os.pipe()
    os.close(reading)
    command = [
        sys.executable,
        "-m",
        "elvjax",
        "price",
        "model.json",
        "trades.csv",
        "--out",
        "o.csv",
    ]
    ran = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert ran.returncode == 0, ran.stderr
    assert len(rows("o.csv")) == 2


def test_the_cache_is_private_and_can_be_turned_off(folder):
    script = (
        "import elvjax as elv\n"
        "assert elv.enable_cache('cache').stat().st_mode & 0o077 == 0\n"
        "assert elv.enable_cache() is None"
    )
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"ELVJAX_CACHE_DIR": ""}
    )


@pytest.mark.slow
def test_the_demo_and_the_commands_that_it_prints(elvjax):
    ran = elvjax("demo")
    assert ran.status == 0 and "warning" not in ran.err.lower()
    assert Path("elvjax-demo/index_fit.png").read_bytes().startswith(b"\x89PNG")
    assert elv.read_trades("elvjax-demo/note.toml", strict=True)["note"].underlying == "worst-of"
    shown, printed = ran.out.replace("\\\n", "").split("by hand:")
    calibrate, price = (line.split("elvjax ", 1)[1] for line in printed.strip().splitlines())

    result = elvjax(f"{calibrate} --json").json
    assert result["converged"]
    assert all(row["inside_spread"] == 1 for row in result["indices"]) and not result["warnings"]
    assert len(elv.load(result["model"]).members) == 30

    (trade,) = elvjax(f"{price} --json").json["trades"]
    assert f"{trade['price']:.8g}" in shown
    # A call at the money is worth about the root of its time to expiry.
    assert trade["greeks"]["theta"] == pytest.approx(-trade["price"] / 2 / 365, rel=0.3)


def test_pitfall_a_bad_fit_leaves_the_earlier_model(elvjax, folder):
    rows = (f"A,1y,{strike},{20 + strike % 20}" for strike in range(70, 140, 10))
    (folder / "quotes.csv").write_text("\n".join(["ticker,expiry,strike,vol", *rows]))
    line, earlier = (
        "calibrate quotes.csv --spot 100 --rate 0 --out model.json --json",
        (folder / "model.json").read_text(),
    )
    ran = elvjax(line)
    assert (ran.status, ran.json["verdict"], ran.json["model"]) == (3, "bad", None)
    assert "--accept-bad-fit" in ran.err and (folder / "model.json").read_text() == earlier
    assert elvjax(f"{line} --accept-bad-fit").status == 0
    assert elv.load("model.json").members == ("A",)


def test_pitfall_a_bad_trade_has_its_rows_in_a_table_of_profits(elvjax, folder):
    with open("trades.csv", "a") as trades:
        trades.write("c,european,Z,call,100%,1y")
    assert elvjax("scenarios model.json trades.csv shocks.csv --out pnl.csv").status == 2
    rows = list(csv.DictReader((folder / "pnl.csv").read_text().splitlines()))
    assert [(bool(row["pnl"]), "'Z'" in row["error"]) for row in rows] == 3 * [
        (True, False),
        (True, False),
        (False, True),
    ]
    assert elvjax("price model.json trades.csv --quote-risk risk.csv").status == 2
    rows = list(csv.DictReader((folder / "risk.csv").read_text().splitlines()))
    assert "'Z'" in next(row["error"] for row in rows if row["id"] == "c")


def test_pitfall_the_demo_leaves_an_edited_file_alone(elvjax, folder):
    (note := folder / "elvjax-demo/note.toml").parent.mkdir()
    note.write_text("mine")
    ran = elvjax("demo")
    assert (ran.status, note.read_text()) == (2, "mine") and "note.toml" in ran.err


def test_a_reason_is_shown_once_and_a_routine_warning_only_on_request(elvjax, folder):
    rows = (f"A,1y,{strike},{20 + strike % 20}" for strike in range(70, 140, 10))
    (folder / "A.csv").write_text("\n".join(["expiry,strike,vol", *(row[2:] for row in rows)]))
    (folder / "weights.csv").write_text("ticker,spot\nA,100")
    line = "calibrate A.csv --weights weights.csv --rate 0 --out new.json --accept-bad-fit"
    brief, whole = elvjax(line), elvjax(f"{line} --verbose")
    assert (brief.out + brief.err).count("miss their quotes") == 1
    assert "Routine warnings: 1" in brief.out and "from its name" not in brief.err
    assert "from its name" in whole.err
    assert any("from its name" in text for text in elvjax(f"{line} --json").json["warnings"])

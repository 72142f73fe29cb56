"""The faults of forwards and smiles in ../shared/data/reports, through the commands.

The right answers are those of that folder's README. Prices there are quoted to the cent.
"""

import json

import pytest

from elvjax.cli.main import run


@pytest.fixture
def commands(data, tmp_path, capsys, monkeypatch):
    """Calibrate one folder's quotes and price its trades: the fit, and the values by id."""

    def ran(*words):
        assert run([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    def calibrate_and_price(folder, flags="", quotes="quotes.csv"):
        monkeypatch.chdir(data / "reports" / folder)
        fit = ran(
            "calibrate", quotes, "--rate", 0, *flags.split(), "--out", tmp_path / "model.json"
        )
        trades = ran("price", tmp_path / "model.json", "trades.csv")["trades"]
        assert fit["verdict"] == "good"
        return fit, {trade["id"]: trade["price"] for trade in trades}

    return calibrate_and_price


def test_cash_dividend(commands):
    _, values = commands("cash_dividend", "--dividends dividends.csv")
    assert 8.185 <= values.pop("american") <= 8.245
    assert values == pytest.approx({"before": 8.19, "fwd52": 2.6, "fwd1y": 2.6}, abs=0.005)


def test_borrow(commands):
    fit, values = commands("borrow", "--rate 0.04 --exercise american")
    assert values == pytest.approx({"fwd": 0.405, "call": 2.829, "put": 5.437}, abs=0.01)
    assert not any("stale" in warning for warning in fit["warnings"])


def test_earnings(commands):
    fit, values = commands("earnings", "--exercise european")
    assert values == pytest.approx({"c100": 5.0, "c110": 0.597}, abs=0.015)  # half the spread
    assert not any("stale" in warning or "arbitrage" in warning for warning in fit["warnings"])


def test_two_roots(commands):
    first, second = (
        commands("two_roots", quotes=f"{last}_last.csv")[1] for last in ("morning", "afternoon")
    )
    assert first == pytest.approx(second, rel=1e-9)
    assert list(first.values()) == pytest.approx([28.93], abs=0.05)


def test_hours_left(commands):
    _, values = commands("hours_left", "--exercise european")
    assert list(values.values()) == pytest.approx([1.044], abs=0.005)


def test_quiet_barrier(commands):
    assert commands("quiet_barrier", "--rate 0.05")[1] == pytest.approx({"ko": 1.6907}, abs=5e-4)

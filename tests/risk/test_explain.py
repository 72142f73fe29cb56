"""The profit between two days: its steps add up, each holds one cause, and Greeks predict it."""

import datetime
import itertools
import json

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.cli.main import run
from elvjax.market.history import History
from experiments import backtest

PUT = elv.European(basket={"A": 1, "B": 4}, type="put", strike="100%", expiry="6m")
CHANGES = {
    "spots": {"spots": {"A": 474.0, "B": 100.5}},
    "carry": {"rate": 0.042, "yields": {"A": 0.013}},
    "vols": {"vols": [0.31, 0.245]},
    "correlation": {"correlation": 0.53},
}


def day(date="2026-07-10", **changes):
    terms = {"spots": {"A": 480.0, "B": 100.0}, "vols": [0.3, 0.25], "correlation": 0.5}
    terms |= {"rate": 0.04, "yields": {"A": 0.01}}
    return elv.lognormal_model(**terms | changes, date=date)


@pytest.mark.parametrize("cause", CHANGES)
def test_one_change_falls_in_its_own_step_and_the_greeks_predict_it(cause):
    after = day("2026-07-13", **CHANGES[cause])
    found = elv.explain(day(), after, [PUT])[0]
    fixed = elv.European(basket=PUT.basket, type="put", strike=880.0, expiry="2027-01-10")
    assert found.before == pytest.approx(elv.price(day(), PUT).value, rel=1e-12)
    assert found.after == pytest.approx(elv.price(after, fixed).value, rel=1e-12)
    assert sum(found.steps.values()) == pytest.approx(found.profit, abs=1e-12)
    for step, profit in found.steps.items():
        assert (abs(profit) > 0.01) == (step in ("time", cause)), step
        assert found.predicted[step] == pytest.approx(profit, rel=0.02, abs=1e-9), step


@pytest.mark.long
@pytest.mark.parametrize("basket", ["A", "B"])
def test_a_model_with_a_quanto_explains_trades_with_and_without_it(basket):
    def quanto(fx_vol):
        return {"B": {"rate": 0.01, "fx_vol": fx_vol, "fx_correlation": 0.4}}

    put = elv.European(basket=basket, type="put", strike="100%", expiry="6m")
    found = elv.explain(day(quanto=quanto(0.1)), day("2026-07-13", quanto=quanto(0.11)), [put])[0]
    assert (abs(found.steps["carry"]) > 0.01) == (basket == "B")
    assert found.predicted["carry"] == pytest.approx(found.steps["carry"], rel=0.02, abs=1e-9)


@pytest.mark.long
def test_coupons_calls_and_dividends_in_between_are_paid():
    note = elv.Autocallable(
        basket="A", expiry="1y", observations=["2026-07-14", "1y"], coupon="2%", notional=100,
        coupon_barrier="70%", autocall="101%", knock_in="60%",
    )  # fmt: skip
    before = day(dividends={"A": [("2026-07-13", 3.0)]})
    after, trades = day("2026-07-15"), {"note": note, "stock": elv.Stock(basket="A", notional=2)}
    assert "A on 2026-07-14" in elv.explain(before, after, {"note": note}).errors["note"]
    for close, paid in ((470.0, 2.0), (490.0, 102.0)):
        closes = History(("A",), (datetime.date(2026, 7, 14),), np.array([[close]]))
        found = elv.explain(before, after, trades, closes=closes)
        assert found["note"].paid == pytest.approx(paid)
        assert (found["note"].after == 0) == (paid > 100)
        assert sum(found.total.steps.values()) == pytest.approx(found.total.profit, abs=1e-10)
    # At the first day's spot the note is not called, so the call is the spots' doing.
    assert found["note"].steps["spots"] > 0.5 and found["stock"].profit == pytest.approx(6.0)


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (lambda: day("2026-07-09"), "earlier one first"),
        (lambda: day(None), "second model has no valuation date"),
        (lambda: day("2026-07-13", spots={"C": 1.0, "D": 2.0}, yields={}), "share no stock"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(after, message):
    with pytest.raises(elv.InputError, match=message):
        elv.explain(day(), after(), [PUT])


def test_the_command_prints_writes_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    elv.save(day(), "before.json")
    elv.save(day("2026-07-13", **CHANGES["spots"]), "after.json")
    (tmp_path / "t.csv").write_text(
        "id,product,basket,type,strike,expiry\nput,european,A=1;B=4,put,100%,6m\n"
        "typo,european,C,put,100%,6m\n"
    )
    line = "explain before.json after.json t.csv --json --out out.csv --plot out.png"
    assert run(line.split()) == 2
    put, typo = json.loads(capsys.readouterr().out)["trades"]
    assert (
        list(put["steps"]) == list(put["predicted"]) == ["time", *CHANGES] and "C" in typo["error"]
    )
    assert sum(put["steps"].values()) == pytest.approx(put["after"] + put["paid"] - put["before"])
    assert "steps_time" in (tmp_path / "out.csv").read_text()
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("cause", CHANGES)
def test_a_sampled_note_keeps_its_paths(cause):
    note = elv.Autocallable(
        basket="A,B", underlying="worst-of", expiry="2y", observations="quarterly", coupon="2%",
        coupon_barrier="70%", knock_in="60%", notional=100,
    )  # fmt: skip
    found = elv.explain(day(), day("2026-07-13", **CHANGES[cause]), [note])[0]
    for step, profit in found.steps.items():
        assert found.predicted[step] == pytest.approx(profit, rel=0.1, abs=0.02), step


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
def test_ten_days_of_the_nifty(data):
    folders = sorted(day for day in (data / "nifty_2025-02").iterdir() if day.is_dir())
    days = list(map(backtest.fitted_day, folders))
    assert all(day.model.source.converged for day in days)
    views = (day.model.basket(dict.fromkeys(backtest.BANKS, 1.0), 0.05) for day in days)
    shapes = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in views}
    assert len(shapes) == 1
    quoted, found, _ = np.array([day.vols for day in days]).T
    assert backtest.rms(found - quoted) < 0.012
    for tickers in (backtest.BANKS, ("TCS", "INFY", "RELIANCE", "ITC", "LT")):
        pairs = itertools.pairwise(day.model for day in days)
        found = [elv.explain(a, b, [backtest.put_on(a, tickers)])[0] for a, b in pairs]
        assert all(sum(one.steps.values()) == pytest.approx(one.profit) for one in found)
        left, whole = np.array([(one.unexplained, one.profit) for one in found]).T
        assert backtest.rms(left) < 0.15 * backtest.rms(whole)

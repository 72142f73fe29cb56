"""The inputs of ../shared/data/reports that were misread, against the answers stated there."""

import json

import numpy as np
import pytest

import elvjax as elv
from elvjax.cli.inspect import inspect_files
from elvjax.io.reference.history import read_history
from tests.io.layouts import saved

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")


def price_in(folder, **options):
    model = elv.calibrate(elv.read_market(folder / "quotes.csv", rate=0, **options)).model
    (trade,) = elv.read_trades(folder / "trades.csv", strict=True).values()
    return float(elv.price(model, trade).value)


def inspected(capsys, path):
    assert inspect_files([path], as_json=True) == 0
    return json.loads(capsys.readouterr().out)["files"][0]


def test_a_repeated_heading_costs_the_calls_nothing(data):
    options = {"spot": 50, "date": "2027-03-01", "exercise": "european"}
    assert 0 < price_in(data / "reports/repeated_heading", **options) < 0.02


def test_prices_in_coins_are_converted(data):
    # A tick of the book is worth 1.
    assert price_in(data / "reports/coin_prices") == pytest.approx(312.83, abs=0.5)


def test_option_codes_give_sides_strikes_and_dates(data, capsys):
    found = inspected(capsys, data / "reports/option_codes/quotes.csv")
    assert (found["expiries"], found["rows"]) == (["2027-04-16"], 14)
    first = [(row["type"], row["strike"], row["bid"]) for row in found["sample"][:2]]
    assert first == [("call", 44, 6.13), ("put", 44, 0.13)]


def test_a_curve_by_date_gives_the_valuation_dates_par_yields(data, tmp_path, capsys):
    rates = data / "reports/curve_by_date/rates.csv"
    quotes = saved(tmp_path, "ticker,expiry,strike,vol\nA,1y,100,20")
    market = elv.read_market(quotes, spot=100, date="2027-03-01", rate=rates)
    half, whole = market.curve.discount(np.array([0.5, 1.0]))
    assert 0.0342 / 2 * (half + whole) + whole == pytest.approx(1, abs=1e-12)
    assert any("par yields" in warning for warning in market.warnings)
    assert inspected(capsys, rates)["kind"] == "rates"


def test_a_history_comes_as_a_file_for_each_ticker(data, capsys):
    folder = data / "reports/history_by_ticker"
    history = read_history(folder / "closes")
    assert history.tickers == ("QUIM", "ZORB")
    returns = np.diff(np.log(history.closes), axis=0)
    assert np.corrcoef(returns.T)[0, 1] == pytest.approx(0.6, abs=0.02)
    assert len(inspected(capsys, folder / "close_last.csv")["tickers"]) == 1

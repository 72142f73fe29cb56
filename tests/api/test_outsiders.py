"""Tickers that are in no weights file, and tickers in other currencies."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import elvjax as elv
from tests.io.models.test_model_file import assert_round_trip
from tests.market.synthetic import RATE, chain, read, worst_vol_error

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
WEIGHTS = pd.DataFrame({"ticker": ["A", "B"], "shares": 0.5, "spot": 100.0})
TERMS = {"rate": RATE, "fx_vol": 0.1, "fx_correlation": -0.3}


def quotes(*tickers):
    return pd.concat([chain(name, years=(0.5, 1.0)) for name in tickers], ignore_index=True)


def call(basket):
    return elv.European(basket=basket, type="call", strike="100%", expiry=1.0)


def test_an_outsiders_fault_stops_nothing():
    table = quotes("OK", "TYPO", "A", "B", "NOSPOT", "NOBID", "I").astype({"strike": object})
    table.loc[table.index[table.ticker == "TYPO"][3], "strike"] = "oops"
    table.loc[table.ticker == "NOBID", "bid"] = 0.0
    spots = dict.fromkeys(["ok", "TYPO", "NOBID"], 100)
    paid = pd.DataFrame({"ticker": ["OK"], "years": [3.0], "amount": [1.0]})
    market = read(table, WEIGHTS, "I", spot=spots, dividends=paid)
    assert (market.members, market.outsiders) == (("A", "B", "OK"), ("OK",))
    assert market.dividends["OK"].amounts.tolist() == [1.0] and worst_vol_error(market) < 1e-3
    (notice,) = [one for one in market.warnings if not one.routine]
    assert notice.tickers == {"TYPO", "NOSPOT", "NOBID"}
    assert all(cause in notice for cause in ("oops", "no spot", "screening"))

    alone = read(table, WEIGHTS, "I", members_only=True)
    np.testing.assert_array_equal(alone.vols, market.without(["OK"]).vols)
    assert read(table, WEIGHTS, "I", spot={"NOBID": 100}).members == ("A", "B")


def test_foreign_quotes_are_read_at_their_own_rate(tmp_path):
    (file := tmp_path / "quanto.csv").write_text(
        "Ticker,Rate,FX vol,FX correlation\ni,4%,10,-30%\nB,4%,10,0.2\nX,4%,10,0"
    )
    market = read(quotes(*"ABIX"), WEIGHTS, "I", spot={"X": 100}, rate=0.1, quanto=file)
    assert market.quanto["A"] == market.quanto["I"] == pytest.approx(tuple(TERMS.values()))
    assert market.quanto["B"].fx_correlation == 0.2 and market.curve.rates.tolist() == [0.1]
    assert worst_vol_error(market) < 1e-3
    np.testing.assert_allclose(market.forward_curve().yields, 0.015, atol=1e-4)


def test_the_rate_paid_is_implied_by_domestic_tickers_alone():
    table = quotes("A", "B")
    table.loc[table.ticker == "B", ["bid", "ask"]] *= 0.98
    market = read(table, WEIGHTS, rate=None, quanto={"B": TERMS | {"rate": 0.07}})
    np.testing.assert_allclose(market.curve.rates, RATE, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quanto": {"II": TERMS}}, "Did you mean 'I'"),
        ({"quanto": {"A": TERMS}}, "one currency.*I, B in the currency paid; A at 4.00%"),
        ({"quanto": {"A": TERMS, "B": TERMS}}, "I has no row"),
        ({"quanto": {"I": TERMS}, "rate": None}, "no rate for the currency paid"),
        ({"quanto": pd.DataFrame([{"ticker": "I"} | TERMS | {"rate": 4}])}, "too high"),
        ({"quanto": pd.DataFrame([{"ticker": "I", "rate": 0.04}])}, "no fx_vol column"),
    ],
)
def test_unsound_quanto_terms_are_refused(options, message):
    with pytest.raises(elv.InputError, match=message):
        read(quotes(*"ABI"), WEIGHTS, "I", **options)


@pytest.fixture(scope="module")
def with_outsider(small_market):
    """The last member's quotes under another name, and a poor smile among them."""
    own = [dataclasses.replace(p, ticker="X") for p in small_market.slices if p.ticker == "S30"]
    vols = own[2].vols + 0.1 * (-1) ** np.arange(len(own[2].vols))
    own[2] = dataclasses.replace(own[2], vols=vols, bid_vols=vols, ask_vols=vols)
    spots = {**small_market.spots, "X": small_market.spots["S30"]}
    slices = (*small_market.slices, *own)
    return dataclasses.replace(small_market, spots=spots, slices=slices, outsiders=("X",))


@pytest.mark.slow
def test_an_uncorrelated_outsider_changes_no_fit_and_prices_alone(
    with_outsider, small_fit, tmp_path
):
    fit = elv.calibrate(with_outsider)
    assert (fit.verdict, fit.model.uncorrelated) == ("good", ("X",))
    found, alone = (elv.price(f.model, call("S01=1,S02=1")).value for f in (fit, small_fit))
    assert found == pytest.approx(float(alone), rel=1e-6)
    with pytest.warns(elv.ElvWarning, match="fit of X is doubtful"):
        elv.price(fit.model, call("X"))
    with pytest.raises(elv.InputError, match=r"how X.*--history"):
        elv.price(fit.model, call("X=1,S01=1"))
    assert_round_trip(fit.model, tmp_path / "model.json")


@pytest.mark.slow
def test_without_an_index_an_array_may_leave_out_the_outsiders():
    weights = pd.DataFrame({"ticker": [*"ABC"], "spot": 100.0})
    market = read(quotes(*"XABC"), weights, spot={"X": 100})
    matrix = np.array([[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]])
    model = elv.calibrate(market, correlation=matrix).model
    assert model.uncorrelated == ("X",)
    np.testing.assert_array_equal(model.kernels.kernels.correlation[0, :3, :3], matrix)
    assert elv.calibrate(market, correlation=0.5).model.uncorrelated == ()


@pytest.mark.slow
def test_bank_nifty_is_priced_from_the_niftys_weights_and_the_closes(data):
    folder, day = data / "nifty_2025-02", "2025-02-06"
    files = (folder / day / name for name in ("bhavcopy.csv.gz", "weights_NIFTY.csv"))
    market = elv.read_market(*files, "NIFTY", rate=0.065)
    closes = pd.read_csv(folder / "closes.csv", index_col=0).loc[:day]
    model = elv.calibrate(market, history=closes).model
    banks = pd.read_csv(folder / day / "weights_BANKNIFTY.csv", index_col=0).shares.dropna()
    assert len(set(banks.index) & set(model.outsiders)) == 6
    ours, quoted = (
        elv.smile(model, basket, "2025-02-27", moneyness=1.0).vols[0]
        for basket in (banks.to_dict(), "BANKNIFTY")
    )
    assert ours == pytest.approx(float(quoted), abs=0.012)

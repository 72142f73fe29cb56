"""Inputs that were once read wrongly, and in silence, under the default settings."""

import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import elvjax as elv
from elvjax.io.hints import Hints
from elvjax.io.quotes.sources import read_quotes
from elvjax.io.quotes.symbols import parse_symbol
from elvjax.io.reference.history import read_history
from elvjax.io.reference.weights import read_weights
from elvjax.io.tables.cell_marks import cell_marks
from elvjax.io.tables.sources import Content
from elvjax.market.exchanges import monthly_expiry
from elvjax.report.page import _without_folders
from tests.io.layouts import saved
from tests.market.synthetic import RATE, chain, read, worst_vol_error

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

DAY = "2027-03-01"
VOLS = pd.DataFrame({"ticker": "AAA", "expiry": "2y", "moneyness": [0.9, 1.0, 1.1], "vol": 0.2})
TRADE = "european,A,put,100,1y"


def short_chain(**terms):
    return chain(years=(0.5, 1.0), strikes=np.arange(80.0, 121.0, 5), **terms)


def with_early_exercise(quotes):
    """A rough premium on each put: the interest on its strike, times its depth in the money."""
    depth = np.clip((quotes.strike - 80) / 60, 0, 1) * (quotes.type == "put")
    premium = depth * RATE * quotes.expiry * quotes.strike / 2
    return quotes.assign(bid=quotes.bid + premium, ask=quotes.ask + premium)


def test_pitfall_the_rate_comes_from_parity_or_futures_or_is_asked_for():
    market = read(short_chain(), rate=None)
    np.testing.assert_allclose(market.curve.rates, RATE, atol=1e-6)
    future = pd.DataFrame([{"ticker": "AAA", "expiry": 1.0, "type": "future", "price": 105.0}])
    assert read([VOLS, future], rate=None).curve.rates == pytest.approx(np.log(1.05))
    for quotes, style in ((VOLS, None), (short_chain(), "american")):
        with pytest.raises(elv.InputError, match="Give --rate"):
            read(quotes, rate=None, exercise=style)
    with pytest.raises(elv.InputError, match="too high"):
        read(VOLS, rate=0.5)
    assert read(VOLS, rate="50%").curve.rates == 0.5


def test_pitfall_an_unstated_style_comes_from_parity_or_is_asked_for():
    assert worst_vol_error(read(short_chain(), exercise=None)) < 1e-3
    for quotes in (with_early_exercise(short_chain()), short_chain().query("type == 'put'")):
        with pytest.raises(elv.InputError, match="--exercise"):
            read(quotes, exercise=None)


@pytest.mark.parametrize("index", ["SX5E", "DAX", "FTSEMIB"])
def test_pitfall_a_cash_index_stays_european(index):
    assert worst_vol_error(read(short_chain(ticker=index), exercise="american")) < 1e-3


def test_pitfall_the_latest_snapshot_of_a_day_is_used():
    early = short_chain(level=0.4).assign(timestamp=f"{DAY} 10:00")
    quotes = pd.concat([short_chain().assign(timestamp=f"{DAY} 15:00"), early])
    assert worst_vol_error(read(quotes)) < 1e-3
    assert worst_vol_error(read(quotes, date=f"{DAY} 12:00"), 0.4) < 1e-3
    with pytest.raises(elv.InputError, match=f"Give --date {DAY}"):
        read(early, date="2027-04-30")


def test_two_files_of_the_same_options_are_picked_by_date_or_refused(tmp_path):
    short_chain().to_csv(tmp_path / f"{DAY}.csv", index=False)
    short_chain(level=0.4).to_csv(tmp_path / "2027-03-02.csv", index=False)
    assert worst_vol_error(read(tmp_path, date=DAY)) < 1e-3
    with pytest.raises(elv.InputError, match="different quotes for the same options"):
        read(tmp_path)


def test_pitfall_the_quotes_spot_comes_before_a_holdings_sheets():
    weights = pd.DataFrame({"ticker": ["AAA"], "shares": 1, "price": 98.1})
    assert read(VOLS.assign(spot=100), weights).spots["AAA"] == 100


@pytest.mark.parametrize(
    ("ex_date", "start"), [("2026-12-01", 0), ("2027-05-13", 0.2), ("2030-02-28", 3)]
)
def test_pitfall_a_stated_yield_goes_on_after_the_last_listed_dividend(ex_date, start):
    dividends = pd.DataFrame({"ticker": ["AAA"], "ex_date": ex_date, "amount": 1.0})
    market = read(VOLS.assign(dividend_yield=0.04), rate=0, date=DAY, dividends=dividends)
    for years in (2.0, 5.0):
        forward = (100 - (0 < start < years)) * np.exp(-0.04 * max(years - start, 0))
        assert market.forward_curve().at(years) == pytest.approx(forward, rel=1e-4)


def test_pitfall_the_largest_weights_alone_are_refused():
    quotes = pd.concat([VOLS.assign(ticker=name, spot=100) for name in ("A", "B", "IDX")])
    for weights in ([30, 25], [0.3, 0.25]):
        with pytest.raises(elv.InputError, match="only 55%"):
            read(quotes, pd.DataFrame({"ticker": ["A", "B"], "weight": weights}), "IDX")


def test_pitfall_unnamed_levels_around_the_spot_are_refused(tmp_path):
    grid = saved(tmp_path, ",80,100,120,140\n1y,22,20,19,19")
    assert read(grid, ticker="A", spot=50).slices[0].strikes[0] == 40
    with pytest.raises(elv.InputError, match="may be strikes"):
        read(grid, ticker="A", spot=118)


def test_pitfall_one_correlation_beside_an_index_is_refused(small_market):
    with pytest.raises(elv.InputError, match="Leave out --correlation"):
        elv.calibrate(small_market, correlation=0.7)


def test_pitfall_an_error_in_an_xlsb_workbook_is_refused():
    def book(record, styles=b""):
        with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
            begin_sheet = b"\x81\x01\x00"
            archive.writestr("xl/worksheets/sheet1.bin", begin_sheet + record)
            archive.writestr("xl/styles.bin", styles)
        return Content("a.xlsb", "workbook", data.getvalue())

    assert cell_marks(book(b"\x04\x09" + 9 * b"\x03")) == {}
    with pytest.raises(elv.InputError, match="#REF!"):
        cell_marks(book(b"\x03\x09" + bytes(8) + b"\x17"))
    cell_formats, general, percent = b"\xe9\x04\x00", b"\x2f\x04\0\0\0\0", b"\x2f\x04\0\0\x09\0"
    assert cell_marks(book(b"", percent + cell_formats + general)) == {}
    with pytest.raises(elv.InputError, match="percentage"):
        cell_marks(book(b"", cell_formats + general + percent))


def test_a_guess_that_would_move_a_price_is_refused(tmp_path):
    with pytest.raises(elv.InputError, match="--column dividend_rate=dividend_yield"):
        read(VOLS.assign(dividend_rate=0.04))
    told = read(
        VOLS.assign(dividend_rate=0.04, spot=100), columns={"dividend_rate": "annual_dividend"}
    )
    assert told.dividend_yields == {"AAA": pytest.approx(0.0004)}
    with pytest.raises(elv.InputError, match="add % to its heading"):
        read(VOLS, rate=saved(tmp_path, f"date,3m,1y\n{DAY},0.12,0.25"), date=DAY)
    with pytest.raises(elv.InputError, match="row 3 has no date"):
        read(VOLS.assign(date=[DAY, "2027-03-02", ""]), date=DAY)


def test_unnamed_halves_are_told_by_their_prices(tmp_path):
    path = saved(tmp_path, "Bid,Ask,Strike,Bid,Ask\n1,2,90,11,12\n4,5,100,4,5\n11,12,110,1,2")
    found = read_quotes(path, Hints(ticker="A", expiry="1y"))
    assert found.bid[found.side == -1].tolist() == [1, 4, 11]


def test_pitfall_every_sheet_of_trades_is_read(tmp_path):
    book = openpyxl.Workbook()
    for sheet, name, more in ((book.active, "a", []), (book.create_sheet(), "b", ["notional"])):
        sheet.append(["id", "product", "basket", "type", "strike", "expiry", *more])
        sheet.append([name, *TRADE.split(",")])
    book.save(tmp_path / "trades.xlsx")
    assert list(elv.read_trades(tmp_path / "trades.xlsx", strict=True)) == ["a", "b"]


def test_pitfall_a_trades_side_and_size_are_read(tmp_path):
    def notionals(headings, *rows):
        lines = [f"product,basket,type,strike,expiry,{headings}", *(f"{TRADE},{r}" for r in rows)]
        trades = elv.read_trades(saved(tmp_path, "\n".join(lines)), strict=True)
        return [trade.notional for trade in trades.values()]

    assert notionals("buy_sell,qty", "Buy,3", "SELL,3", "S,-3") == [3, -3, -3]
    assert notionals("position", "-200", "50") == [-200, 50]
    assert notionals("position,# mark", "short,4.2") == [-1]
    for headings, row in (("lots", "5"), ("side,qty", "buy,-3")):
        with pytest.raises(elv.InputError, match=headings[:4]):
            notionals(headings, row)


def test_pitfall_a_report_names_no_folder():
    text = r"/home/a b/q.csv, row 2 and C:\desk\w.xlsx and clients/x/r.csv name BRK/B"
    assert _without_folders(text) == "q.csv, row 2 and w.xlsx and r.csv name BRK/B"


def test_pitfall_write_synthetic_replaces_only_its_own_unchanged_files(small_market, tmp_path):
    for _ in range(2):
        elv.write_synthetic(small_market, tmp_path)
    (tmp_path / "weights.csv").write_text("mine")
    with pytest.raises(elv.InputError, match=r"would replace .*weights\.csv"):
        elv.write_synthetic(small_market, tmp_path)
    assert (tmp_path / "weights.csv").read_text() == "mine"


def test_pitfall_each_series_gives_its_own_last_rate_on_a_holiday(tmp_path):
    (tmp_path / "DFF.csv").write_text("observation_date,DFF\n2027-02-26,5\n2027-03-01,5")
    (tmp_path / "DGS2.csv").write_text("observation_date,DGS2\n2027-02-26,3\n2027-03-01,")
    assert read(VOLS, rate=tmp_path, date=DAY).curve.rates == pytest.approx([0.05, 0.03], abs=1e-3)


def test_pitfall_orats_gives_spots_row_by_row():
    quotes = [VOLS.assign(stkPx=100), VOLS.assign(ticker="SPX", stkPx=5050, spot_px=5000)]
    assert read(pd.concat(quotes), spot=None).spots == {"AAA": 100, "SPX": 5000}


def test_pitfall_yahoos_yield_needs_its_unit():
    with pytest.raises(elv.InputError, match="percent or a decimal"):
        read(VOLS.assign(dividendYield=0.26))


def test_pitfall_a_stocks_symbol_with_dashes_is_no_coin():
    stock, coin = (parse_symbol(f"{root}-17DEC27-200-P") for root in ("AAPL", "ETH"))
    assert (stock.crypto, stock.american, coin.crypto) == (False, None, True)


def test_pitfall_milan_is_shut_on_15_august():
    august = pd.Timestamp("2025-08-01").date()
    assert [monthly_expiry(august, name, None).day for name in ("FTSEMIB", "DAX")] == [14, 15]


@pytest.mark.parametrize(
    ("rates", "wanted"),
    [("overnight_fixings_as_curve/fixings.csv", 0.01), ("ecb_series/series.csv", 0.022)],
)
def test_past_dates_are_observations_of_one_rate(data, rates, wanted):
    curve = read(VOLS, rate=data / "reports" / rates, date=DAY).curve
    assert curve.rates == pytest.approx([wanted], rel=0.015)


def test_years_under_a_heading_of_days_are_refused(data):
    with pytest.raises(elv.InputError, match="times the vols that the file states"):
        read(data / "reports/years_under_dte/chain.csv", ticker="ZORB", rate=0, date=DAY)


@pytest.mark.parametrize("file", ["sheet_per_day/chains.xlsx", "stacked_grids/prices.csv"])
def test_sheets_by_day_and_stacked_grids_give_their_vols(data, file):
    market = read(data / "reports" / file, ticker="ZORB", rate=0, date=DAY, exercise=None)
    assert market.vols == pytest.approx(0.2, abs=2e-3)


def test_histories_with_idle_columns(data):
    folder = data / "reports/last_price_history"
    for source in (
        {"ZORB": folder / "zorb.csv", "QUIB": folder / "quib.csv"},
        folder.with_name("empty_adj_close") / "closes.csv",
    ):
        history = read_history(source)
        assert history.tickers == ("ZORB", "QUIB") and np.isfinite(history.closes).all()


def test_one_stocks_dividends(data, capsys):
    from elvjax.cli.inspect import inspect_files

    file = data / "reports/one_stock_dividends/zorb.csv"
    assert read(VOLS, date=DAY, dividends=file).dividends["AAA"].amounts.tolist() == [1.1, 1.15]
    inspect_files([file], as_json=True)
    assert json.loads(capsys.readouterr().out)["files"][0]["kind"] == "dividends"


def test_weights_from_india_and_germany(data):
    def rows(file):
        return read_weights(data / "reports" / file, Hints()).rows

    assert [row.weight for row in rows("index_weights_nse/weights.csv")] == [50, 30, 20]
    assert [row.spot for row in rows("holdings_across_exchanges/currencies.csv")] == [50, None, 4]
    assert len({row.ticker for row in rows("holdings_across_exchanges/same_ticker.csv")}) == 3


def test_pitfall_a_trade_on_a_proxy_is_refused_unless_it_is_a_small_part():
    weights = pd.DataFrame({"ticker": ["AAA", "BBB"], "spot": 100})
    market = read(VOLS, weights, proxy_missing=True)
    model = elv.calibrate(market, correlation=0.5, accept_bad_fit=True).model
    terms = {"type": "put", "strike": "100%", "expiry": "1y"}
    assert elv.price(model, elv.European(basket={"AAA": 19, "BBB": 1}, **terms)).value > 0
    with pytest.raises(elv.InputError, match="50% of the basket is BBB"):
        elv.price(model, elv.European(basket="AAA,BBB", **terms))


def test_pitfall_a_stale_spot_is_replaced_and_a_borrow_is_not():
    terms = {"years": (0.005, 0.05, 0.1, 0.25), "strikes": np.arange(96.0, 104.1)}
    for stale in (98.5, 101.5):
        quotes = chain(**terms).assign(spot=stale)
        assert read(quotes, spot=None).spots["AAA"] == pytest.approx(100, rel=1e-4)
        assert read(quotes, spot=None, keep_spots=True).spots["AAA"] == stale
    assert read(chain(dividend_yield=0.3, **terms).assign(spot=100), spot=None).spots["AAA"] == 100


def test_pitfall_forwards_over_stale_spots_hold_overnight(data):
    files = sorted((data / "semis_2026-07").iterdir())
    markets = (
        elv.read_market(file, rate=0.04, exercise="american", date=file.name[:10]) for file in files
    )
    before, after = (market.forward_curve().growth(2.0) for market in markets)
    np.testing.assert_allclose(after, before, rtol=0.007)


def test_a_unit_in_a_heading_is_applied_or_refused(tmp_path):
    def headed(heading, value):
        return read(VOLS.drop(columns="expiry").assign(**{heading: value})).slices[0].label

    assert [headed("Tenor (M)", 6), headed("Expiry [in weeks]", 2)] == ["6m", "2w"]
    curve = read(VOLS, rate=saved(tmp_path, "Tenor (months),rate (bp)\n6,25\n12,300")).curve
    assert (curve.years.tolist(), curve.rates.tolist()) == ([0.5, 1], pytest.approx([0.0025, 0.03]))
    text = "product,basket,Expiry (days),observations,coupon (bp),Notional (000s),Strike (K),"
    text += "knock_in\nautocallable,A,90,3,50,5,80,60%"
    (note,) = elv.read_trades(saved(tmp_path, text)).values()
    assert (note.expiry, note.coupon, note.notional, note.strike) == ("90d", 0.005, 5000, 80)
    with pytest.raises(elv.InputError, match="spots' unit"):
        read(VOLS, dividends=saved(tmp_path, "years,amount (cents)\n0.5,25"))


def test_a_dividend_is_paid_once_and_by_its_own_stock(tmp_path):
    def paid(text):
        market = read(VOLS, date=DAY, dividends=saved(tmp_path, text))
        return {name: cash.amounts.tolist() for name, cash in market.dividends.items()}

    assert paid("Company,ex_date,amount\nBBB,2027-06-01,5") == {}
    assert paid("Currency,ex_date,amount\nUSD,2027-06-01,5") == {"AAA": [5]}
    assert paid("ex_date,amount,type\n2027-06-01,4,Stock Split\n2027-07-01,1,Cash") == {"AAA": [1]}
    days = f"asof,ex_date,amount\n2027-02-26,2027-06-01,2\n{DAY},2027-06-01,3"
    assert paid(days) == {"AAA": [3]}
    with pytest.raises(elv.InputError, match=r"row 3.*comes twice"):
        paid("ex_date,amount\n2027-06-01,2\n2027-06-01,2")


def test_vols_of_several_days_are_picked_by_their_files_names(tmp_path):
    VOLS.to_csv(tmp_path / "01Mar2027.csv", index=False)
    VOLS.assign(vol=0.3).to_csv(tmp_path / "02Mar2027.csv", index=False)
    assert read(tmp_path, date=DAY).vols == pytest.approx(0.2)

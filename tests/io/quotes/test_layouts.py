"""Small synthetic files in vendors' layouts, and what `inspect` makes of them."""

import numpy as np
import pytest

from elvjax.errors import InputError, collected
from elvjax.io.hints import Hints
from elvjax.io.quotes.sources import read_quotes
from elvjax.io.reference.weights import read_weights
from tests.io.layouts import CHAINS, GRIDS, saved


@pytest.mark.parametrize("layout", CHAINS)
def test_every_layout_of_a_chain_gives_the_same_quotes(tmp_path, layout):
    chain = read_quotes(saved(tmp_path, CHAINS[layout]), Hints())
    columns = (chain.ticker, chain.expiry, chain.level, chain.side, chain.bid, chain.ask)
    assert sorted(zip(*columns, strict=True)) == [
        ("XYZ", "2026-12-18", 95, -1, 2.1, 2.2),
        ("XYZ", "2026-12-18", 95, 1, 8.1, 8.3),
    ]


@pytest.mark.parametrize("text", GRIDS, ids=range(len(GRIDS)))
def test_every_layout_of_a_surface_gives_the_same_vols(tmp_path, text):
    (scale, (low, high)), (near, far) = GRIDS[text]
    chain = read_quotes(saved(tmp_path, text), Hints(ticker="SPX"))
    assert set(chain.scale) == {scale}
    found = dict(zip(zip(chain.expiry, chain.level, strict=True), chain.vol, strict=True))
    expected = {(near, low): 0.24, (near, high): 0.18, (far, low): 0.22, (far, high): 0.19}
    assert found == pytest.approx(expected)


def test_each_section_keeps_its_own_expiry_or_ticker(tmp_path):
    block = "Expiry: {}\nStrike,Call Bid,Call Ask\n95,8.1,8.3\n"
    text = block.format("18 Dec 2026") + block.format("15 Jan 2027")
    chain = read_quotes(saved(tmp_path, text), Hints(ticker="XYZ"))
    assert chain.expiry.tolist() == ["2026-12-18", "2027-01-15"]
    text = "XYZ\nTenor,90%,110%\n3M,24,18\nABC\nTenor,90%,110%\n3M,34,28"
    chain = read_quotes(saved(tmp_path, text), Hints())
    assert chain.ticker.tolist() == ["XYZ", "XYZ", "ABC", "ABC"]


def test_a_file_of_one_side_may_say_so_in_its_name(tmp_path):
    path = saved(tmp_path, "ticker,expiry,strike,bid,ask\nXYZ,1y,95,2.1,2.2", "xyz_puts.csv")
    with collected() as notes:
        assert read_quotes(path, Hints()).side.tolist() == [-1]
    assert "it holds puts" in notes[0]


def chain_in(folder, text):
    return read_quotes(saved(folder, text), Hints(ticker="XYZ", expiry="1y"))


def test_a_symbol_gives_only_what_it_settles(tmp_path):
    assert chain_in(tmp_path, "symbol,bid,ask\nXYZ_120426C95,1,2").expiry[0] == "2026-12-04"
    chain = chain_in(tmp_path, "symbol,strike,bid,ask\nXYZ 261218C5000000,5000,1,2")
    assert (chain.ticker[0], chain.level[0]) == ("XYZ", 5000)
    with pytest.raises(InputError, match="row 2: the option symbol gives no expiry"):
        chain_in(tmp_path, "symbol,bid,ask\nXYZ 12 C95,1,2\nXYZ 1 C95,2,3")


@pytest.mark.parametrize(
    ("title", "headings", "cells"),
    [
        ("", "Price", "100"),
        ("", "underlying_bid,underlying_ask", "99,101"),
        ("", "spot,stock_price,mid,close", ",100,,"),
        ("XYZ (A FIRM),100,-0.5", "Net", "0"),
    ],
)
def test_the_spot_is_told_from_the_options_prices(tmp_path, title, headings, cells):
    rows = (f"C,{strike},{110 - strike},{cells}" for strike in (90, 95, 100))
    chain = chain_in(tmp_path, "\n".join([title, f"type,strike,last,{headings}", *rows]))
    assert (chain.spot.tolist(), chain.price.tolist()) == ([100] * 3, [20, 15, 10])


def test_a_volume_named_vol_is_no_vol(tmp_path):
    text = "Strike,Last,Vol,Open Int\n95,8.2,0,7\n100,5.2,40,9"
    assert chain_in(tmp_path, f"Calls\n{text}").untraded.tolist() == [True, False]
    with pytest.raises(InputError, match="no type"):
        chain_in(tmp_path, text)


def test_a_grid_of_prices_is_not_read_as_vols(tmp_path):
    chain = chain_in(tmp_path, "Put prices\nStrike,6M,1Y\n95,6.5,9")
    assert (chain.side.tolist(), chain.price.tolist()) == ([-1, -1], [6.5, 9])


def test_strikes_that_may_be_deltas_are_asked_about(tmp_path):
    path = saved(tmp_path, "tenor,vol25,vol50,vol75\n1y,18,20,24")
    with pytest.raises(InputError, match="--column across=delta"):
        read_quotes(path, Hints(ticker="XYZ"))
    for field, levels in (("delta", [0.25, 0.5, 0.75]), ("strike", [25, 50, 75])):
        told = Hints(ticker="XYZ", columns={"across": field})
        assert read_quotes(path, told).level.tolist() == levels


@pytest.mark.parametrize("heading", ["ask_date", "ts_recv", "window_start"])
def test_a_time_stamp_gives_the_date(tmp_path, heading):
    chain = chain_in(tmp_path, f"type,strike,last,{heading}\nC,95,8,1783713600000")
    assert str(chain.date[0]) == "2026-07-10"


def test_a_fund_gives_only_its_stocks_and_no_false_spots(tmp_path):
    text = """Ticker,Name,Shares,Market Value ($000),Weightings,NetAssets,FX Rate
        AAA,A Inc,600,60,60%,100,1
        BBB,B SE,780,39,39%,100,0.9
        ABCXX,A reserve,1000,1,1%,100,1
        OLD,CONTRA OLD INC,5,0.1,0%,100,1"""
    with collected() as notes:
        fund = read_weights(saved(tmp_path, text), Hints())
    found = [(row.ticker, row.weight, row.spot) for row in fund.rows]
    assert found == [("AAA", 0.6, None), ("BBB", 0.39, None)]
    assert "prices BBB in the fund's currency" in " ".join(notes)


def test_each_ticker_of_a_terminals_sheet_keeps_its_spot_and_vols(tmp_path):
    fields = "PX_LAST,30DAY_IMPVOL_90.0%MNY_DF,30DAY_IMPVOL_100.0%MNY_DF"
    for text in (
        f",A US Equity,,,B US Equity,,\nDates,{fields},{fields}\n2026-07-10,5,24,22,7,34,#N/A N/A",
        f",{fields}\nA US Equity,5,24,22\nB US Equity,7,34,#N/A N/A",
    ):
        chain = read_quotes(saved(tmp_path, text), Hints())
        assert [ticker[0] for ticker in chain.ticker] == ["A", "A", "B"]
        assert (chain.spot.tolist(), chain.vol.tolist()) == ([5, 5, 7], [0.24, 0.22, 0.34])


def test_a_surface_gives_its_own_forward_or_spot(tmp_path):
    text = """ticker,tradeDate,expirDate,stockPrice,riskFreeRate,yieldRate,vol75,vol50,vol25
        A,2026-07-10,2027-07-10,50,0.05,0.01,0.24,0.22,0.21"""
    chain = read_quotes(saved(tmp_path, text), Hints())
    assert chain.forward == pytest.approx(50 * np.exp(0.04))
    text = "period,strike,out-of-the-money %,Call/Put,IV\n30,50,0,P,.24\n30,55,10,C,.18"
    assert chain_in(tmp_path, text).spot[0] == 50


def test_a_crypto_book_gives_futures_and_no_listing_dates(tmp_path):
    text = """instrument_name,creation_timestamp,underlying_price,mark_price
        ZRB-25JUN27-100-C,1803913200000,103,0.1
        ZRB-2APR27-100-C,{},101,0.1"""
    taken = chain_in(tmp_path, text.format(1803913201000))
    assert (taken.forward.tolist(), taken.spot.tolist()) == ([103, 101], [101, 101])
    assert (str(taken.date[0]), taken.expiry[0]) == ("2027-03-01", "2027-06-25 08:00")
    assert np.isnat(chain_in(tmp_path, text.format(1790000000000)).date).all()


def test_a_brokers_title_gives_the_spot_and_the_time(tmp_path):
    text = """Stock quote and option quote for XYZ on 3/1/27 10:02:00
        UNDERLYING
        LAST,LX,BID,ASK
        101.5,Q,101.4,101.6
        19 MAR 27  (18)  100
        ,,BID,ASK,Exp,Strike,BID,ASK,,
        ,,8.1,8.3,19 MAR 27,95,2.1,2.2,,"""
    chain = read_quotes(saved(tmp_path, text), Hints())
    assert (chain.spot[0], str(chain.date[0]), chain.time[0]) == (101.5, "2027-03-01", 36_120)


def test_a_price_in_one_half_is_not_lent_to_the_other(tmp_path):
    chain = chain_in(tmp_path, "Mark,Last,Strike,Last\n8.2,8,95,2\n5.2,5,100,4")
    assert chain.price[chain.side == 1].tolist() == [8.2, 5.2]
    assert chain.price[chain.side == -1].tolist() == [2, 4]


@pytest.mark.parametrize(("root", "american"), [("OEX", 1), ("SPX", 0)])
def test_an_index_symbol_is_european_unless_the_index_is_the_sp_100(tmp_path, root, american):
    chain = chain_in(tmp_path, f"ticker,bid,ask\n{root} US 12/17/27 C3000 Index,1,2")
    assert chain.likely_american[0] == american


@pytest.mark.parametrize(
    ("ticker", "month", "exchange", "outcome"),
    [
        ("SPX", "Jun 2026", None, "2026-06-18"),  # Juneteenth
        ("SX5E", "Jun 2026", None, "2026-06-19"),
        ("XYZ", "Jun 2026", "us", "2026-06-18"),
        ("XYZ", "Apr 2025", None, "2025-04-17"),  # Good Friday
        ("XYZ", "Jun 2026", None, "--exchange us"),
        ("NIFTY", "JAN27", None, "Write the expiry as a date"),
        ("7203 JP Equity", "JAN27", None, "Write the expiry as a date"),
    ],
)
def test_a_month_ends_on_its_exchanges_day_or_is_asked_about(
    tmp_path, ticker, month, exchange, outcome
):
    path = saved(tmp_path, f"ticker,expiry,strike,vol\n{ticker},{month},100,20")
    if outcome[0].isdigit():
        assert read_quotes(path, Hints(exchange=exchange)).expiry[0] == outcome
    else:
        with pytest.raises(InputError, match=f"row 2.*{outcome}"):
            read_quotes(path, Hints())

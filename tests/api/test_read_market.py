import datetime
import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import elvjax as elv
from elvjax.io import limits
from tests.io.layouts import FUND, saved

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

ROWS = [
    f"{ticker},{expiry},{moneyness},{vol - 10 * (moneyness - 1):g}"
    for ticker, vol in (("IDX", 18), ("AAA", 25), ("NA", 30))
    for expiry in ("6m", "1y")
    for moneyness in (0.8, 0.9, 1.0, 1.1)
]
QUOTES = "\n".join(["ticker,expiry,moneyness,vol", *ROWS])
WEIGHTS = "ticker,shares,spot,dividend_yield\nAAA,2,50,0.02\nNA,1,300,0"


@pytest.fixture
def read(tmp_path):
    def read(quotes=QUOTES, weights=WEIGHTS, index="IDX", **options):
        weights = weights and saved(tmp_path, weights, "weights.csv")
        return elv.read_market(
            saved(tmp_path, quotes, "quotes.csv"), weights, index, **{"rate": 0} | options
        )

    return read


def forwards(market):
    return {(part.ticker, part.label): part.forward for part in market.slices}


def with_column(name, value, text=QUOTES):
    header, *rows = text.splitlines()
    return "\n".join([f"{header},{name}", *(f"{row},{value}" for row in rows)])


def test_the_plainest_files(read):
    market = read(rate=0.03)
    assert market.spots == {"AAA": 50, "NA": 300, "IDX": 400}
    assert market.indices == {"IDX": {"AAA": 2, "NA": 1}}
    assert (market.warnings, market.dropped) == ((), ())
    first = market.slices[0]
    assert (first.ticker, first.years) == ("AAA", 0.5)
    assert first.strikes == pytest.approx([40, 45, 50, 55])
    assert first.vols == pytest.approx([0.27, 0.26, 0.25, 0.24])
    assert forwards(market)["AAA", "1y"] == pytest.approx(50 * np.exp(0.01))
    assert forwards(market)["IDX", "1y"] == pytest.approx(100 * np.exp(0.01) + 300 * np.exp(0.03))


def test_frames_lists_and_folders_read_alike(read, tmp_path):
    expected = forwards(read())
    quotes, weights = (
        pd.read_csv(io.StringIO(t), keep_default_na=False) for t in (QUOTES, WEIGHTS)
    )
    assert forwards(elv.read_market([quotes[:5], quotes[5:]], weights, "IDX", rate=0)) == expected
    assert (
        forwards(elv.read_market(tmp_path, weights.set_index("ticker"), "IDX", rate=0)) == expected
    )
    (folder := tmp_path / "each").mkdir()
    for ticker, rows in quotes.groupby("ticker"):
        rows.drop(columns="ticker").to_csv(folder / f"vols_{ticker}.csv", index=False)
    assert forwards(elv.read_market(folder, weights, "IDX", rate=0)) == expected


def test_tickers_match_across_spellings(read):
    quotes = QUOTES.replace("AAA", "BRK/B US Equity").replace("IDX", "^idx")
    market = read(quotes, WEIGHTS.replace("AAA", "BRK.B").replace("NA", "na"))
    assert list(market.spots) == ["BRK.B", "NA", "IDX"]


def test_other_tickers_are_left_out_aloud_and_cannot_fail_the_file(read):
    with pytest.warns(elv.ElvWarning, match="Left out ZZZ") as caught:
        market = read(QUOTES + "\nZZZ,whenever,-1,bad")
    assert market.warnings == tuple(str(warning.message) for warning in caught)
    assert list(read(index=None).spots) == ["AAA", "NA"]


def test_shares_of_value_are_scaled_to_the_index(read):
    weights = "ticker,weight,spot\nAAA,25%,50\nNA,75%,300"
    assert read(weights=weights).indices["IDX"] == pytest.approx({"AAA": 0.5, "NA": 0.25})
    assert read(weights=weights + "\nIDX,,400").indices["IDX"] == pytest.approx({"AAA": 2, "NA": 1})
    assert "add up to 0.9," in read(weights=weights.replace("75", "65")).warnings[0]


def test_weights_that_miss_the_level_are_reported(read):
    assert "add up to 400.00, -4.76%" in read(weights=WEIGHTS + "\nIDX,,420,").warnings[0]


def test_a_funds_sheet_is_scaled_to_the_index(read):
    market = read(QUOTES.replace("AAA", "CASH"), FUND, spot={"IDX": 990})
    assert market.indices["IDX"] == pytest.approx({"CASH": 6, "NA": 7.8})


def test_a_sheet_without_prices_needs_only_one_spot(read):
    sheet = "Name,Ticker,Weight,Shares Held\nA,AAA,25,2000000\nB,NA,75,1000000\nUS DOLLAR,-,0.1,90"
    market = read(weights=sheet, spot={"AAA": 50})
    assert market.spots == pytest.approx({"AAA": 50, "NA": 300, "IDX": 100})


def test_a_title_gives_the_date_only_where_one_is_needed(read):
    assert read("As of 8 July 2026\n" + QUOTES).date is None
    dated = "As of 8 July 2026\n" + QUOTES.replace("6m", "2026-12-18")
    assert read(dated).date == datetime.date(2026, 7, 8)


def test_several_indices_share_their_members(tmp_path):
    quotes = saved(tmp_path, "\n".join([QUOTES, *ROWS[:8]]).replace("IDX", "SUB", 8))
    weights = {
        "IDX": saved(tmp_path, WEIGHTS, "a"),
        "SUB": saved(tmp_path, "ticker,shares\nna,2", "b"),
    }
    market = elv.read_market(quotes, weights, ["IDX", "SUB"], rate=0)
    assert market.members == ("AAA", "NA")
    assert (market.indices["SUB"], market.spots["SUB"]) == ({"NA": 2}, 600)


@pytest.mark.parametrize(
    "curve",
    [
        "tenor,rate\n1y,4%\n6m,2%",
        "years,Zero rate (%)\n0.5,2\n1,4",
        f"days,discount_factor\n0,1\n182.5,{np.exp(-0.01)}\n365,{np.exp(-0.04)}",
    ],
)
def test_a_zero_curve(read, tmp_path, curve):
    found = forwards(read(rate=str(saved(tmp_path, curve))))
    assert [found["NA", "6m"], found["NA", "1y"]] == pytest.approx(300 * np.exp([0.01, 0.04]))


def test_a_surface_by_delta_lands_on_those_deltas(read):
    grid = "Tenor,10DP,25DP,ATM,25DC\n1Y,30,26,22,20"
    (part,) = read(grid, None, None, ticker="AAA", spot=50, rate=0.05).slices
    deltas = ndtr(part.vols / 2 - part.log_moneyness / part.vols)
    assert deltas == pytest.approx([0.9, 0.75, 0.5, 0.25])


def test_strikes_in_thousandths_are_told_by_the_spot(read):
    text = "ticker,expiry,strike,vol\nAAA,1y,45000,26\nAAA,1y,55000,24"
    market = read(text, None, None, spot=50)
    assert market.slices[0].strikes.tolist() == [45, 55]
    assert "thousandths" in market.warnings[0]


def test_the_date_comes_from_the_file_or_picks_among_several(read):
    first, second = (with_column("quote_date", day) for day in ("2026-07-09", "2026-07-10"))
    assert read(first).date == datetime.date(2026, 7, 9)
    both = first.replace(",25,", ",99,") + "\n" + second
    with pytest.raises(elv.InputError, match=r"several dates.*--date"):
        read(both)
    part = read(both, date="2026-07-10").slices[0]
    assert (part.vols[2], part.years) == (0.25, 184 / 365)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quotes": QUOTES.replace("6m,0.9,26", "6m,0.9,-26")}, r"quotes.csv, row 11: vol '-26'"),
        ({"quotes": QUOTES.replace("6m,0.9,26", "6m,0.9,NaN")}, "row 11: vol 'NaN'"),
        ({"quotes": QUOTES.replace("6m,0.9,26", "6m,0.9,0.26")}, "row 11.*one unit"),
        ({"quotes": QUOTES.replace("6m,0.9,26", "6x,0.9,26")}, "row 11.*not an expiry"),
        ({"quotes": QUOTES.replace("6m", "180")}, "name the column days"),
        ({"quotes": QUOTES.replace("6m", "2026-12-18")}, "row 2.*--date"),
        ({"quotes": QUOTES.replace("1y", "03/04/2027"), "date": "2026-07-10"}, "--date-order"),
        ({"quotes": QUOTES + "\nAAA,12m,1.0,26"}, "row 26.*another vol at.*row 16"),
        ({"quotes": QUOTES.replace("vol", "level")}, "no vol or price column"),
        ({"quotes": QUOTES.replace("moneyness", "x")}, "no strike, moneyness or delta column"),
        ({"quotes": QUOTES.replace("moneyness", "strike")}, "name the column moneyness"),
        ({"quotes": QUOTES.replace("ticker", "x")}, "--ticker"),
        ({"quotes": QUOTES.replace("expiry", "x")}, "--expiry"),
        ({"quotes": "ticker,expiry,moneyness,vol\nAAA,1y,1,2.5"}, "--vol-unit"),
        ({"quotes": WEIGHTS}, "holds weights, not quotes"),
        ({"weights": WEIGHTS + "\nBBB,1,10,0"}, "BBB.*--proxy-missing"),
        ({"weights": WEIGHTS + "\nAAA,1,50,0"}, "row 4: AAA is also at.*row 2"),
        ({"weights": WEIGHTS.replace("2,50", "NaN,50")}, "row 2: AAA has no shares"),
        ({"weights": WEIGHTS.replace(",50", ",-50")}, "row 2: spot '-50'"),
        ({"weights": WEIGHTS.replace("0.02", "2")}, "row 2.*add % to its heading"),
        ({"weights": "ticker,shares\nAAA,2\nNA,1"}, "--spot AAA=PRICE"),
        ({"weights": None}, "--weights IDX=FILE"),
        ({"index": "IDY"}, "no usable quotes for the index IDY"),
        ({"index": ["IDX", "NA"]}, "--weights NAME=FILE"),
        ({"rate": 4}, "--rate 0.04"),
        ({"exercise": "bermudan"}, "european, american"),
        ({"date": "yesterday"}, "YYYY-MM-DD"),
    ],
)
def test_bad_input_names_its_place_and_cure(read, change, message):
    with pytest.raises(elv.InputError, match=message):
        read(**change)


@pytest.mark.parametrize("limit", ["names", "expiries"])
def test_too_many_names_or_expiries_are_refused(read, monkeypatch, limit):
    monkeypatch.setitem(limits.LIMITS, limit, 1)
    with pytest.raises(elv.InputError, match=f"limit of 1 {limit}"):
        read()


def test_a_sector_column_labels_the_members(read):
    weights = "ticker,shares,spot,GICS Sector\nAAA,2,50,Health Care\nNA,1,300,\nIDX,,400,Index"
    assert read(weights=weights).sector_labels == {"AAA": "Health Care"}
    assert read().sector_labels == {}


@pytest.mark.parametrize(
    ("headings", "cells", "expected"),
    [("dividendRate", "0.25", 0.005), ("dividendRate,dividendYield", "0.1,0.2", 0.002)],
)
def test_a_dividend_rate_is_cash_a_year(read, headings, cells, expected):
    market = read(weights=f"ticker,shares,spot,{headings}\nAAA,2,50,{cells}\nNA,1,50,{cells}")
    assert forwards(market)["AAA", "1y"] == pytest.approx(50 * np.exp(-expected))


def test_an_empty_yield_among_filled_ones_is_reported(read):
    (warning,) = read(weights=WEIGHTS.removesuffix("0") + "\nIDX,,400,").warnings
    assert "dividend_yield is empty in row 3," in warning

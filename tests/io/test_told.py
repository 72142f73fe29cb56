"""The way out for any layout: --sheet and --column, and the guess that an error offers."""

import datetime
import json
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest

import elvjax as elv
from elvjax.cli import options
from elvjax.cli.main import run
from elvjax.io.hints import Hints
from elvjax.io.quotes.sources import read_quotes
from elvjax.io.reference.dividends import read_dividends
from elvjax.io.reference.history import read_history
from elvjax.io.reference.rates import read_curve
from elvjax.io.reference.weights import read_weights
from elvjax.io.trades.reader import placed_trades
from tests.io.layouts import saved

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

DAY = datetime.date(2027, 3, 1)


def quotes(path, hints):
    chain = read_quotes(path, hints)
    parts = (chain.ticker, chain.expiry, chain.date, chain.side, chain.level, chain.bid, chain.vol)
    return repr([*parts, chain.ask, chain.spot])


READERS = {
    "quotes": quotes,
    "weights": lambda *given: [(r.ticker, r.weight, r.spot) for r in read_weights(*given).rows],
    "rates": lambda *given: read_curve(*given).rates.tolist(),
    "dividends": lambda path, hints: repr(read_dividends(path, ["AA", "BB"], hints)),
    "history": lambda *given: repr(read_history(*given)),
    "trades": lambda *given: [trade.product for trade in placed_trades(*given)],
}
CHAIN = "\n".join(
    f"XYZ,2027-03-01,2027-06-18,{side},{k},{bid},{bid + 0.2:.1f},101.3"
    for k, call, put in ((90, 12.1, 1.3), (95, 8.1, 2.1), (100, 5.1, 4.3), (110, 1.2, 10.4))
    for side, bid in (("C", call), ("P", put))
)
TABLES = [
    ("quotes", "ticker,date,expiry,type,strike,bid,ask,spot", CHAIN),
    ("quotes", "ticker,expiry,strike,vol", "XYZ,6m,90,24.3\nXYZ,6m,100,21.7\nXYZ,1y,100,22.2"),
    ("weights", "ticker,weight,spot", "AA,60.5,12.31\nBB,39.5,140.2"),
    ("rates", "expiry,rate", "6m,0.04\n2y,0.045"),
    ("dividends", "ticker,ex_date,amount", "AA,2027-04-01,0.5\nBB,2027-07-01,1.25"),
    ("history", "date,close", "2027-02-16,11.5\n2027-02-17,11.75"),
    (
        "trades",
        "product,basket,type,strike,expiry",
        "european,AA,put,100,1y\ndigital,BB,call,95,2y",
    ),
]


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize(("kind", "header", "rows"), TABLES, ids=[table[0] for table in TABLES])
def test_the_flags_that_an_error_suggests_read_an_unknown_layout(
    tmp_path, kind, header, rows, has_header
):
    read, foreign = READERS[kind], ["Spalte " + "abcdefgh"[n] for n in range(header.count(",") + 1)]
    expected = read(saved(tmp_path, f"{header}\n{rows}", "aa.csv"), Hints(date=DAY))
    path = saved(tmp_path, f"{','.join(foreign)}\n" * has_header + rows, "aa.csv")
    try:
        found = read(path, Hints(date=DAY))
    except elv.InputError as error:
        flags = shlex.split(str(error).partition("the best guess is: ")[2])
        assert set(flags[::2]) == {"--column"}
        found = read(path, options.hints(None, flags[1::2], None, None, str(DAY)))
    else:  # a lone column of closes is a ticker's, whatever its name
        assert (kind, has_header) == ("history", True)
        found = read(path, Hints(columns={foreign[1]: "close"}))
    assert found == expected


def test_a_told_column_wins_over_the_usual_ones_and_keeps_its_unit(tmp_path):
    path = saved(tmp_path, "ticker,expiry,dte,strike,iv,Mine (%)\nA,2027-06-18,0.5,90,0.3,2")
    chain = read_quotes(path, Hints(columns={"DTE": "years", "mine (%)": "vol"}))
    assert (chain.expiry[0], chain.vol[0]) == ("0.5", 0.02)
    path = saved(tmp_path, "date,AA,Index,BB\n2027-02-16,1,5,2")
    assert read_history(path, Hints(columns={"Index": None})).tickers == ("AA", "BB")


def test_calls_and_puts_side_by_side_can_be_told(tmp_path):
    path = saved(tmp_path, "a,b,Basis,c,d\n2.1,2.2,95,8.1,8.3")
    fields = ["put_bid", "put_ask", "strike", "call_bid", "call_ask"]
    columns = dict(zip(["a", "b", "Basis", "c", "d"], fields, strict=True))
    chain = read_quotes(path, Hints(ticker="A", expiry="1y", columns=columns))
    assert sorted(zip(chain.side, chain.bid, strict=True)) == [(-1, 2.1), (1, 8.1)]


def test_a_prefix_keeps_a_heading_to_one_kind_of_file():
    vols = pd.DataFrame({"Name": "AA", "expiry": "1y", "moneyness": [0.9, 1, 1.1], "vol": 0.2})
    weights = pd.DataFrame({"ticker": ["AA"], "Name": "A Inc", "Preis": 50})
    columns = {"quotes:Name": "ticker", "Preis": "spot"}
    assert elv.read_market(vols, weights, rate=0, columns=columns).spots == {"AA": 50}


@pytest.mark.parametrize(
    ("told", "message"),
    [
        ({"columns": {"Absent": "spot"}}, "No file has a column 'Absent'"),
        ({"columns": {"vol": "strik"}}, "Did you mean 'strike'"),
        ({"sheet": "Absent"}, "No workbook has a sheet 'Absent'"),
    ],
)
def test_what_is_told_in_vain_is_refused(told, message):
    vols = pd.DataFrame({"ticker": "A", "expiry": "1y", "moneyness": [0.9, 1, 1.1], "vol": 0.2})
    with pytest.raises(elv.InputError, match=message):
        elv.read_market(vols, spot=50, rate=0, **told)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, text in sheets.items():
        sheet = book.create_sheet(title.lstrip("_"))
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_weights_of_several_days_are_picked_by_sheet_or_by_date(tmp_path):
    days = {"_20270226": "ticker,shares\nA,1", "_20270301": "ticker,shares\nA,2"}
    book = workbook(tmp_path, **days)
    rows = saved(tmp_path, "date,ticker,shares\n2027-02-26,A,1\n2027-03-01,A,2\n2027-03-02,A,3")
    for source, flag in ((book, "--sheet"), (rows, "--date")):
        with pytest.raises(elv.InputError, match=flag):
            read_weights(source, Hints())
        assert [row.shares for row in read_weights(source, Hints(date=DAY)).rows] == [2]
    assert read_weights(book, Hints(sheet="20270226")).rows[0].shares == 1


def test_no_numbers_in_a_file_of_trades_go_unused(tmp_path):
    trades = "id,product,basket,type,strike,expiry\na,european,A,put,100,1y"
    book = workbook(tmp_path, Book=trades, Notes="Marked daily", Hedges="ticker,quantity\nA,-40")
    with pytest.raises(elv.InputError, match=r"sheet Hedges.*--sheet"):
        elv.read_trades(book)
    assert list(elv.read_trades(book, sheet=["book", "Notes"])) == ["a"]
    faults = {
        trades.replace("expiry", "expiry,") + ",250": "--column trades:7=",
        f"{trades}\nid,product,basket,type,expiry,strike\nb,european,A,put,1,100": "another table",
        f"b,european,A,put,90,1y\n{trades}": "row 1 is a trade outside the table",
        '[[note]]\nproduct = "note"\n[[trade]]\nproduct = "stock"': "note outside any",
    }
    for text, message in faults.items():
        with pytest.raises(elv.InputError, match=message):
            elv.read_trades(saved(tmp_path, text))
    sparse = "id,product,basket,type,strike,expiry\n,stock,A,,,\n#hedge,stock,B,,,"
    assert list(elv.read_trades(saved(tmp_path, sparse), strict=True)) == ["1", "#hedge"]


def test_the_command_takes_the_flags(tmp_path, capsys):
    book = workbook(tmp_path, Old="Basis,Vola\n90,9", New="Basis,Vola\n90,24\n100,21")
    assert run(["inspect", str(book), "--sheet", "New"]) == 2
    assert "--column Basis=strike --column Vola=vol" in capsys.readouterr().err
    flags = ["--sheet", "New", "--column", "Basis=strike", "--column", "Vola=vol", "--json"]
    assert run(["inspect", str(book), *flags]) == 0
    (file,) = json.loads(capsys.readouterr().out)["files"]
    np.testing.assert_allclose([row["vol"] for row in file["sample"]], [0.24, 0.21])
